"""Memory: for the largest plant, and after work that takes much of it for a moment."""

import os
import subprocess
import time
from collections.abc import Callable, Iterator

from measure import ChangingS7, Row, Sink, adjacent_ints, ints_in_config, peak_mib, resident_mib, start_gateway
from rig import BINARY, Broker, Gateway, Rig, Snap7
from throughput import TAGS, watch

# The gateway gives free memory back every 5 s.
SETTLING_TIME = 6
# So much growth still counts as level.
LEVEL_MIB = 2


def time_to_start(gateway: Gateway) -> float:
    started = time.monotonic()
    gateway.start()
    return time.monotonic() - started


def a_million_tags(rig: Rig) -> Iterator[Row]:
    plc, broker, shared = ChangingS7(rig, TAGS), Broker(rig), adjacent_ints(rig, TAGS)

    def config(tag_file: Callable[[], str]) -> str:
        devices = "".join(plc.device(f"plc{n}", f'cycle = "1s"\n{tag_file()}') for n in range(100))
        return broker.section('format = "batch"') + devices

    gateway = start_gateway(rig, config(lambda: shared))
    first_mib = peak_mib(gateway.process)
    gateway.process.stop()
    sink = Sink(rig, broker.port, "plcgate/t/batch/#")
    start_time = time_to_start(gateway)
    # The stop has made every tag bad, and the broker gets that first.
    time.sleep(5)
    ours = watch(gateway.process, sink, plc)
    gateway.process.popen.wait()
    gateway.path.write_text(gateway.head + config(lambda: adjacent_ints(rig, TAGS)))
    with_own_files = time_to_start(gateway)
    yield Row(
        "A million changing tags on 100 PLCs with one tag file, at 1 s, `batch`",
        f"{ours}; started in {start_time:.2f} s",
        f"the first start: {first_mib:.0f} MiB",
        "256 MiB, 3 s",
        ours.per_second >= 990_000 and max(ours.mib, first_mib) <= 256 and start_time <= 3,
    )
    yield Row(
        "The same, with a tag file for each PLC", f"started in {with_own_files:.2f} s", "", "3 s", with_own_files <= 3
    )


def check_of_a_large_config(rig: Rig) -> Iterator[Row]:
    path = rig.folder / "large.toml"
    tags = "".join(
        f't{n} = {{ address = "DB{1 + n // TAGS}.DBW{2 * (n % TAGS)}", type = "i16" }}\n' for n in range(500_000)
    )
    path.write_text(
        f'[devices.plc]\nmodel = "s7-1500"\nconnect = "tcp://127.0.0.1:1"\ncycle = "10s"\n[devices.plc.tags]\n{tags}'
    )
    # A child of this process would count our own size as its peak.
    report = rig.folder / "usage"
    command = ["time", "--format=%M %U %S", f"--output={report}", str(BINARY), "check", "-c", str(path)]
    subprocess.run(command, stdout=subprocess.DEVNULL, check=True, env=os.environ | {"LC_ALL": "C"})
    kib, user, system = map(float, report.read_text().split())
    yield Row(
        "`check` on 500,000 tags in the config",
        f"{kib / 1024:.0f} MiB, {user + system:.2f} s",
        "",
        "1 GiB",
        kib <= 1 << 20,
    )


def settled_heap_mib(gateway: Gateway) -> float:
    """Without the program's own pages, which the system may take back at any time."""
    time.sleep(SETTLING_TIME)
    return gateway.process.figure("status", "RssAnon") / 1024


def after_reloads_and_uploads(rig: Rig) -> Iterator[Row]:
    plc, broker = Snap7(rig, 2 * TAGS), Broker(rig)

    def config(number: int) -> str:
        """Each differs from the one before it, so the device is planned again."""
        device = plc.device("plc", f'cycle = "{1000 + number}ms"\n' + ints_in_config(TAGS))
        return broker.section('format = "batch"') + device

    gateway = start_gateway(rig, config(0))
    gateway.reload(config(1))
    first = settled_heap_mib(gateway)
    for number in range(2, 101):
        assert "was reloaded" in gateway.reload(config(number))
    last = settled_heap_mib(gateway)
    work = "The heap after 100 reloads of 10,000 tags in the config"
    yield Row(work, f"{last:.1f} MiB", f"after the first: {first:.1f} MiB", "level", last - first <= LEVEL_MIB)

    # Only the last row is invalid, so all others become tags first.
    rows = "".join(f"u{n},DB{2 + n // TAGS}.DBW{2 * (n % TAGS)},i16\n" for n in range(480_000))
    upload = f"name,address,type\n{rows}last,nowhere,i16\n".encode()
    assert gateway.request("PUT", "config/devices/plc/tag-file", upload, user="engineer")[0] == 400
    after = settled_heap_mib(gateway)
    yield Row(
        "The heap after a rejected upload of 480,000 tags",
        f"{after:.1f} MiB",
        f"before it: {last:.1f} MiB; the whole process: {resident_mib(gateway.process):.0f} MiB, "
        f"and meanwhile {peak_mib(gateway.process):.0f} MiB",
        "level",
        after - last <= LEVEL_MIB,
    )
