"""The history: what it writes, how fast a backlog leaves it, and how fast it answers."""

import datetime
import itertools
import os
import time
from collections import defaultdict
from collections.abc import Iterator

from measure import MIB, ChangingS7, Row, Sink, adjacent_ints, logged, peak_mib, start_gateway
from rig import Broker, Gateway, Process, Rig, Snap7, free_port, until
from throughput import TAGS, values_of

DAY = 86_400


def written(process: Process) -> int:
    return process.figure("io", "write_bytes")


def usage(gateway: Gateway, name: str) -> int:
    figure: int = gateway.get("status")["history"][name]
    return figure


def unchanging_tags(rig: Rig) -> Iterator[Row]:
    keys, seconds = 'cycle = "1s"\n' + adjacent_ints(rig, 1000), 20
    process = start_gateway(rig, Broker(rig).section() + Snap7(rig, 2000).device("plc", keys)).process
    time.sleep(3)
    cpu, before = process.cpu_seconds(), written(process)
    assert before > 0, "this file system does not count writes; set TMPDIR to a folder on a disk"
    time.sleep(seconds)
    cores, size = (process.cpu_seconds() - cpu) / seconds, written(process) - before
    yield Row(
        "1,000 unchanging tags at 1 s",
        f"{cores:.2%} of a core, {size} bytes written, {peak_mib(process):.0f} MiB",
        "",
        "0.5 %, no writes",
        cores < 0.005 and size == 0,
    )


def flash_wear(rig: Rig) -> Iterator[Row]:
    device, broker, seconds = (
        ChangingS7(rig, 100).device("plc", 'cycle = "1s"\n' + adjacent_ints(rig, 100)),
        Broker(rig),
        120,
    )
    settings = {"default": "", "slow": '[history]\ncommit_interval = "30s"\n'}
    processes = [
        start_gateway(rig, history + broker.section() + device, name).process for name, history in settings.items()
    ]
    time.sleep(35)
    before = [written(process) for process in processes]
    time.sleep(seconds)
    usual, slow = (
        (written(process) - start) * DAY / seconds / 1e9 for process, start in zip(processes, before, strict=True)
    )
    yield Row("Written to disk at 100 changes/s", f"{usual:.2f} GB a day", f'`commit_interval = "30s"`: {slow:.2f} GB')


def backlog(rig: Rig) -> Iterator[Row]:
    plc = ChangingS7(rig, TAGS)
    device = plc.device("plc", adjacent_ints(rig, TAGS))
    # 20 is Mosquitto's default.
    for form, window in (("tags", 20), ("tags", 1000), ("batch", 20)):
        broker, plc.is_changing = Broker(rig, f"max_inflight_messages {window}"), True
        gateway = start_gateway(rig, broker.section(f'format = "{form}"', free_port()) + device, f"{form}{window}")
        time.sleep(10)
        plc.is_changing = False
        time.sleep(1)
        sink, mib = Sink(rig, broker.port, f"plcgate/+/{form}/#"), peak_mib(gateway.process)
        started, cpu = time.monotonic(), gateway.process.cpu_seconds()
        gateway.reload(broker.section(f'format = "{form}"') + device)
        until(lambda: usage(gateway, "backlog") == 0, 120, pause=0.05)
        took, after = time.monotonic() - started, peak_mib(gateway.process)
        ours, theirs = (gateway.process.cpu_seconds() - cpu) / took, broker.process.cpu_seconds() / took
        until(lambda: sink.chunks[-1][0] < time.monotonic() - 1)
        received = defaultdict(list)
        for _, topic, payload in sink.messages():
            for name, value in values_of(topic, payload).items():
                received[name].append(value)
        for name in list(received)[::20]:
            assert received[name] == [value for _, value in logged(gateway, f"plc/{name}")]
        count = sum(map(len, received.values()))
        gateway.process.stop()
        yield Row(
            f"A backlog of {count / 1e6:.1f} million values, `{form}`, QoS 1, {window:,} in flight",
            f"{count / took:,.0f} values/s, {ours:.0%} of a core, {after:.0f} MiB",
            f"before it: {mib:.0f} MiB; Mosquitto: {theirs:.0%} of a core",
            "50,000 values/s",
            count / took >= 50_000,
        )


def query_of_a_full_store(rig: Rig) -> Iterator[Row]:
    """Fills the store at full speed; 3,600 scans then stand for an hour at 1 s."""
    plc, tags = ChangingS7(rig, TAGS, period=0.001), adjacent_ints(rig, TAGS)
    gateway = start_gateway(rig, plc.device("plc", f'cycle = "0ms"\n{tags}'))
    oldest = gateway.get("status")["history"]["oldest"]
    until(lambda: gateway.get("status")["history"]["oldest"] != oldest, 900, pause=1)
    gateway.reload(plc.device("plc", tags))
    samples = logged(gateway, "plc/t5000")
    file = gateway.folder / "data/history.redb"
    size = file.stat().st_blocks * 512
    yield Row(
        "A changing 16-bit sample on disk",
        f"{size / (len(samples) * TAGS):.2f} bytes",
        f"the full file: {size / MIB:,.0f} MiB",
        "6 bytes",
        size <= 6 * len(samples) * TAGS,
    )

    took, began = [], time.time()
    for first in range(0, len(samples) - 3600, 3600)[1:]:
        start, end = (
            datetime.datetime.fromtimestamp(samples[at][0], datetime.UTC).strftime("%FT%T.%fZ")
            for at in (first, first + 3599)
        )
        with file.open("rb") as cached:
            os.posix_fadvise(cached.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        started = time.monotonic()
        hour = logged(gateway, "plc/t5000", f"&from={start}&to={end}")
        took.append(time.monotonic() - started)
        assert hour == samples[first : first + 3600]
        time.sleep(0.2)
    scans = [moment for moment, _ in logged(gateway, "plc/t0") if moment > began]
    gap = max(later - earlier for earlier, later in itertools.pairwise(scans))
    yield Row(
        "One tag's hour from that store, uncached",
        f"{1000 * max(took):.0f} ms at worst",
        f"longest 100 ms scan meanwhile: {1000 * gap:.0f} ms",
        "200 ms",
        max(took) < 0.2,
    )
