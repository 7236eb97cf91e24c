"""Whether the gateway's use of memory, files and threads is level: the last quarter of a run against the third."""

import statistics
import threading
from dataclasses import dataclass

from rig import Process, Rig
from rig.heap import Heap

# In seconds, and no multiple of a scan.
LOOK_EVERY = 0.23


@dataclass
class Usage:
    live_kib: float
    live_blocks: float
    resident_kib: float
    open_files: float
    threads: float

    @staticmethod
    def typical(looks: list["Usage"]) -> "Usage":
        """Buffers fill and empty, but a leak lifts the lowest point too."""
        return Usage(
            live_kib=min(look.live_kib for look in looks),
            # A reload frees many small blocks for a moment.
            live_blocks=statistics.median(look.live_blocks for look in looks),
            resident_kib=min(look.resident_kib for look in looks),
            # A fault closes ports for a moment.
            open_files=statistics.quantiles([look.open_files for look in looks], n=4)[0],
            threads=min(look.threads for look in looks),
        )

    def __str__(self) -> str:
        return (
            f"live heap {self.live_kib:,.0f} KiB in {self.live_blocks:,.0f} blocks, "
            f"resident {self.resident_kib:,.0f} KiB, {self.open_files:.0f} open files, {self.threads:.0f} threads"
        )


MAX_GROWTH = Usage(live_kib=64, live_blocks=150, resident_kib=1024, open_files=2, threads=1)


@dataclass
class Level:
    earlier: Usage
    later: Usage

    @staticmethod
    def of(looks: list[Usage]) -> "Level":
        quarter = max(1, len(looks) // 4)
        return Level(Usage.typical(looks[-2 * quarter : -quarter]), Usage.typical(looks[-quarter:]))

    def problems(self, max_growth: Usage = MAX_GROWTH) -> list[str]:
        growths = {name: getattr(self.later, name) - earlier for name, earlier in vars(self.earlier).items()}
        return [
            f"{name} grew by {growth:.0f}, and may by {getattr(max_growth, name)}"
            for name, growth in growths.items()
            if growth > getattr(max_growth, name)
        ]


class Watcher:
    """Looks at a process until `stop`."""

    def __init__(self, rig: Rig, process: Process, heap: Heap) -> None:
        self.process = process
        self.heap = heap
        self.looks = [self.look()]
        self.ended = threading.Event()
        self.thread = threading.Thread(target=self.watch)
        self.thread.start()
        rig.callback(self.stop)

    def look(self) -> Usage:
        live = self.heap.live()
        return Usage(
            live_kib=live.bytes / 1024,
            live_blocks=live.blocks,
            resident_kib=self.process.figure("status", "RssAnon"),
            open_files=self.process.open_files(),
            threads=self.process.figure("status", "Threads"),
        )

    def watch(self) -> None:
        while not self.ended.wait(LOOK_EVERY):
            self.looks.append(self.look())

    def stop(self) -> None:
        self.ended.set()
        self.thread.join()
