"""Whether the gateway's use of memory, files and threads is level: the last quarter of a run against the third."""

import statistics
from dataclasses import dataclass

from rig import Process
from rig.heap import Heap


@dataclass
class Usage:
    live_kib: float
    live_blocks: float
    resident_kib: float
    open_files: float
    threads: float

    @staticmethod
    def now(process: Process, heap: Heap) -> "Usage":
        live = heap.floor()
        resident = process.figure("status", "RssAnon")
        return Usage(
            live.bytes / 1024, live.blocks, resident, process.open_files(), process.figure("status", "Threads")
        )

    @staticmethod
    def typical(looks: list["Usage"]) -> "Usage":
        """Buffers fill and empty, but a leak lifts the lowest point of the heap too."""
        return Usage(
            min(look.live_kib for look in looks),
            min(look.live_blocks for look in looks),
            statistics.median(look.resident_kib for look in looks),
            statistics.median(look.open_files for look in looks),
            min(look.threads for look in looks),
        )

    def __str__(self) -> str:
        return (
            f"live heap {self.live_kib:,.0f} KiB in {self.live_blocks:,.0f} blocks, "
            f"resident {self.resident_kib:,.0f} KiB, {self.open_files:.0f} open files, {self.threads:.0f} threads"
        )


MAX_GROWTH = Usage(live_kib=64, live_blocks=50, resident_kib=512, open_files=1, threads=1)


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
