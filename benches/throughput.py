"""Many changing S7 tags to MQTT: rate, CPU, memory and delay."""

import bisect
import json
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import node_red
from measure import ChangingS7, Row, Sink, adjacent_ints, ints_in_config, peak_mib, start_gateway
from rig import Broker, Process, Rig, until

TAGS = 10_000
WARM_UP, WINDOW = 5, 10


@dataclass
class Delivery:
    per_second: float
    cpu_seconds: float
    mib: float
    delays: list[float]

    @property
    def micros(self) -> float:
        return 1e6 * self.cpu_seconds / (self.per_second * WINDOW)

    def __str__(self) -> str:
        return f"{self.per_second:,.0f} values/s, {self.micros:.2f} µs each, {self.mib:.0f} MiB"


def values_of(topic: bytes, payload: bytes) -> dict[str, int]:
    """From either format of either product."""
    content, name = json.loads(payload), topic.rsplit(b"/", 1)[1].decode()
    if isinstance(content, int):
        return {name: content}
    if "quality" in content:
        return {name: content["value"]} if content["quality"] == "good" else {}
    values: dict[str, int] = content.get("values", content)
    return values


def watch(process: Process, sink: Sink, plc: ChangingS7) -> Delivery:
    """Measures, ends the process, and checks that each value is newer than the last and was set before it came."""
    until(lambda: sink.chunks, 60)
    time.sleep(WARM_UP)
    start, cpu = time.monotonic(), process.cpu_seconds()
    time.sleep(WINDOW)
    end, cpu, mib = time.monotonic(), process.cpu_seconds() - cpu, peak_mib(process)
    process.popen.kill()
    count, delays = 0, []
    last_ticks: dict[bytes, dict[str, int]] = defaultdict(dict)
    for arrival, topic, payload in sink.messages():
        if not start <= arrival < end:
            continue
        newest, known = bisect.bisect(plc.tick_times, arrival), last_ticks[topic]
        for name, value in values_of(topic, payload).items():
            index = int(name[1:])
            tick, before = plc.tick_of(index, value), known.get(name)
            assert (before or 0) <= tick < newest, f"{topic!r} {name} is wrong: {value}"
            known[name] = tick
            count += tick != before
            if index % 100 == 0 and before is not None:
                delays += [arrival - made for made in plc.tick_times[before + 1 : tick + 1]]
    return Delivery(count / (end - start), cpu, mib, sorted(delays))


def beside_node_red(rig: Rig, is_batch: bool, tag_lists: list[str], cycle_ms: int = 100) -> list[Delivery]:
    """One of ours for each way to give the tags, and then Node-RED's."""
    # A TCP segment for each message would halve the broker's rate with small ones.
    plc, broker = ChangingS7(rig, TAGS), Broker(rig, "set_tcp_nodelay true" if is_batch else "")
    section = broker.section('format = "batch"' if is_batch else "qos = 0")
    deliveries = []
    for name, tags in zip("tu", tag_lists, strict=False):
        sink = Sink(rig, broker.port, f"plcgate/{name}/{'batch' if is_batch else 'tags'}/#")
        gateway = start_gateway(rig, section + plc.device("plc", f'cycle = "{cycle_ms}ms"\n{tags}'), name)
        deliveries.append(watch(gateway.process, sink, plc))
    sink = Sink(rig, broker.port, "red/#")
    return [*deliveries, watch(node_red.start(rig, plc.port, TAGS, broker.port, is_batch, cycle_ms), sink, plc)]


def batches_beside_node_red(rig: Rig) -> Iterator[Row]:
    ours, from_config, theirs = beside_node_red(rig, True, [adjacent_ints(rig, TAGS), ints_in_config(TAGS)])
    for work, run in [
        ("10,000 changing INTs at 100 ms, `batch`, QoS 1", ours),
        ("The same, with the tags in the config", from_config),
    ]:
        ratio = theirs.micros / run.micros
        # The window's edges may cut off one scan in a hundred.
        is_met = run.per_second >= 99_000 and ratio >= 8 and run.mib <= 28
        beside = f"Node-RED: {theirs}; {ratio:.1f} times our CPU"
        yield Row(work, str(run), beside, "every value, ⅛ of the CPU, 28 MiB", is_met)
    delay = 1000 * ours.delays[len(ours.delays) * 99 // 100]
    yield Row(
        "From a change in the PLC to the subscriber, in that run",
        f"99 % within {delay:.0f} ms",
        "scan period: 100 ms",
        "120 ms",
        delay <= 120,
    )


def topics_beside_node_red(rig: Rig, cycle_ms: int) -> Iterator[Row]:
    ours, theirs = beside_node_red(rig, False, [adjacent_ints(rig, TAGS)], cycle_ms)
    is_met = ours.per_second >= 2 * theirs.per_second and 5 * ours.micros <= theirs.micros
    work = f"10,000 changing INTs at {cycle_ms} ms, a message each, QoS 0"
    yield Row(work, str(ours), f"Node-RED: {theirs}", "twice the rate, ⅕ of the CPU", is_met)


def ten_times_the_tags(rig: Rig) -> Iterator[Row]:
    plc, broker, tags = ChangingS7(rig, TAGS), Broker(rig), adjacent_ints(rig, TAGS)
    results = []
    for count in (1, 10):
        devices = "".join(plc.device(f"plc{n}", f'cycle = "1s"\n{tags}') for n in range(count))
        gateway = start_gateway(rig, broker.section('format = "batch"') + devices, f"g{count}")
        # The first start also makes an RSA key.
        gateway.process.stop()
        sink, started = Sink(rig, broker.port, f"plcgate/g{count}/batch/#"), time.monotonic()
        gateway.start()
        start_time = time.monotonic() - started
        results.append(watch(gateway.process, sink, plc))
    small, large = results
    ratio = large.cpu_seconds / small.cpu_seconds
    yield Row(
        "100,000 changing tags on 10 PLCs at 1 s, `batch`",
        f"{large}; {ratio:.1f} times the CPU; started in {start_time:.2f} s",
        f"10,000 tags: {small}",
        "11 times the CPU, 128 MiB, 2 s",
        large.per_second >= 99_000 and ratio <= 11 and large.mib < 128 and start_time < 2,
    )
