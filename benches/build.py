"""The release build, into an empty folder."""

import os
import resource
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

from measure import MIB, Row
from rig import Rig


def cpu_minutes() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return (usage.ru_utime + usage.ru_stime) / 60


def from_cold(rig: Rig) -> Iterator[Row]:
    before, started = cpu_minutes(), time.monotonic()
    command = ["cargo", "build", "--release", "--frozen", "--quiet", "--target-dir", str(rig.folder)]
    # The benchmarks have no network, so npm takes uPlot from its cache.
    subprocess.run(command, cwd=Path(__file__).parents[1], check=True, env=os.environ | {"npm_config_offline": "true"})
    minutes, took = cpu_minutes() - before, (time.monotonic() - started) / 60
    size = (rig.folder / "release/plcgate").stat().st_size / MIB
    ours = f"{minutes:.1f} CPU minutes, done in {took:.1f} minutes; the binary has {size:.0f} MiB"
    yield Row("A cold `cargo build --release`", ours, "", "9 CPU minutes", minutes <= 9)
