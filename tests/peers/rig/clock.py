"""A wall clock that can be set. libfaketime moves it for one process."""

from pathlib import Path

from .core import BINARY, Rig
from .heap import Heap


class Clock:
    """`command` runs a gateway on this clock. An offset is in seconds, as in `+0`, or as in `-30d`."""

    def __init__(self, rig: Rig, offset: str, heap: Heap | None = None) -> None:
        self.file = rig.folder / "clock"
        self.set(offset)
        library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"))
        self.command = [
            *(heap.prefix(library) if heap else ["env", f"LD_PRELOAD={library}"]),
            f"FAKETIME_TIMESTAMP_FILE={self.file}",
            "FAKETIME_NO_CACHE=1",
            "FAKETIME_DONT_FAKE_MONOTONIC=1",
            "FAKETIME_FORCE_MONOTONIC_FIX=0",
            BINARY,
            "run",
        ]

    def set(self, offset: str) -> None:
        new = self.file.with_suffix(".new")
        new.write_text(f"{offset}\n")
        new.replace(self.file)
