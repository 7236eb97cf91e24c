"""The live heap of a process: what it has allocated and not freed. Resident memory also has what the allocator keeps."""

import mmap
import struct
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

from .core import BINARY, Rig

COUNTS = struct.Struct("qq")


@dataclass(frozen=True)
class Live:
    bytes: int
    blocks: int


class Heap:
    """A process that is started after `prefix` has its heap counted; see heap.c."""

    def __init__(self, rig: Rig) -> None:
        self.library = rig.folder / "heap.so"
        source = Path(__file__).with_suffix(".c")
        subprocess.run(["cc", "-O2", "-shared", "-fPIC", "-o", self.library, source], check=True)
        self.path = rig.folder / "heap.counts"
        self.path.write_bytes(bytes(COUNTS.size))
        with self.path.open("rb") as file:
            self.counts = mmap.mmap(file.fileno(), COUNTS.size, access=mmap.ACCESS_READ)

    def prefix(self, *other_libraries: Path) -> list[str]:
        libraries = ":".join(map(str, [self.library, *other_libraries]))
        return ["env", f"LD_PRELOAD={libraries}", f"HEAP_COUNTS={self.path}"]

    def live(self) -> Live:
        live = Live(*COUNTS.unpack_from(self.counts))
        assert live.blocks > 500, f"{BINARY} does not take its memory from glibc, so it cannot be counted"
        return live

    def floor(self, seconds: float = 0.5) -> Live:
        """The least of many looks, which leaves out work that is under way."""
        looks = []
        for _ in range(int(seconds * 200)):
            looks.append(self.live())
            time.sleep(0.005)
        return Live(min(look.bytes for look in looks), min(look.blocks for look in looks))
