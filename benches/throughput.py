"""Many changing S7 tags to MQTT and OPC UA: rate, CPU, memory and delay."""

import asyncio
import bisect
import json
import struct
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from asyncua import Client, ua
from asyncua.ua.ua_binary import struct_from_binary

import node_red
from measure import ChangingS7, Row, Sink, adjacent_ints, logged, peak_mib, start_gateway
from rig import Broker, Process, Rig, free_port, until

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


def beside_node_red(rig: Rig, is_batch: bool, cycle_ms: int = 100) -> tuple[Delivery, Delivery]:
    # A TCP segment for each message would halve the broker's rate with small ones.
    plc, broker = ChangingS7(rig, TAGS), Broker(rig, "set_tcp_nodelay true" if is_batch else "")
    sink = Sink(rig, broker.port, f"plcgate/t/{'batch' if is_batch else 'tags'}/#")
    device = plc.device("plc", f'cycle = "{cycle_ms}ms"\n' + adjacent_ints(rig, TAGS))
    gateway = start_gateway(rig, broker.section('format = "batch"' if is_batch else "qos = 0") + device)
    ours = watch(gateway.process, sink, plc)
    sink = Sink(rig, broker.port, "red/#")
    return ours, watch(node_red.start(rig, plc.port, TAGS, broker.port, is_batch, cycle_ms), sink, plc)


def batches_beside_node_red(rig: Rig) -> Iterator[Row]:
    ours, theirs = beside_node_red(rig, is_batch=True)
    # The window's edges may cut off one scan in a hundred.
    is_met = ours.per_second >= 99_000 and 4 * ours.micros <= theirs.micros and 4 * ours.mib <= theirs.mib
    yield Row(
        "10,000 changing INTs at 100 ms, `batch`, QoS 1",
        str(ours),
        f"Node-RED: {theirs}",
        "every value, ¼ of the CPU, ¼ of the memory",
        is_met,
    )
    delay = 1000 * ours.delays[len(ours.delays) * 99 // 100]
    yield Row(
        "From a change in the PLC to the subscriber, in that run",
        f"99 % within {delay:.0f} ms",
        "scan period: 100 ms",
        "120 ms",
        delay <= 120,
    )


def topics_beside_node_red(rig: Rig, cycle_ms: int) -> Iterator[Row]:
    ours, theirs = beside_node_red(rig, False, cycle_ms)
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


async def subscribe_raw(client: Any, responses: list[Any]) -> None:
    """asyncua decodes too slowly for this rate, so it only carries the bytes."""
    send = client.uaclient.protocol.send_request
    request = ua.CreateSubscriptionRequest()
    request.Parameters = ua.CreateSubscriptionParameters(100, 10_000, 100, 0, True)
    subscription = struct_from_binary(ua.CreateSubscriptionResponse, await send(request, 30)).Parameters.SubscriptionId
    items = [
        ua.MonitoredItemCreateRequest(
            ua.ReadValueId(ua.NodeId(f"plc.t{n}", 2), ua.AttributeIds.Value),
            ua.MonitoringMode.Reporting,
            ua.MonitoringParameters(ClientHandle=n, QueueSize=10),
        )
        for n in range(TAGS)
    ]
    await client.uaclient.create_monitored_items(
        ua.CreateMonitoredItemsParameters(subscription, ua.TimestampsToReturn.Source, items)
    )

    async def publish() -> None:
        request = ua.PublishRequest()
        while True:
            data = await send(request, 0)
            for part in (ua.NodeId, ua.ResponseHeader):
                ua.ua_binary.from_binary(part, data)
            _, available = struct.unpack("<Ii", data.read(8))
            data.skip(4 * max(available, 0) + 1)
            sequence, _, count = struct.unpack("<Iqi", data.read(16))
            request = ua.PublishRequest()
            if count > 0:
                responses.append((sequence, ua.ua_binary.nodeid_from_binary(data), data.read(len(data))))
                request.Parameters.SubscriptionAcknowledgements = [
                    ua.SubscriptionAcknowledgement(subscription, sequence)
                ]

    await asyncio.gather(*(publish() for _ in range(4)))


def decode_changes(responses: list[Any]) -> dict[int, list[int]]:
    received = defaultdict(list)
    for _, _, body in sorted(responses, key=lambda response: response[0]):
        (count,), at = struct.unpack_from("<i", body, 5), 9
        for _ in range(count):
            handle, mask, kind, value = struct.unpack_from("<IBBh", body, at)
            has_status = mask & 2
            assert kind == 4
            assert not has_status or body[at + 8 : at + 12] == bytes(4)
            at += 8 + 4 * bool(has_status) + 8 * (mask & 0x0C).bit_count() + 2 * (mask & 0x30).bit_count()
            received[handle].append(value)
    return received


def one_opcua_subscriber(rig: Rig) -> Iterator[Row]:
    plc, port = ChangingS7(rig, TAGS), free_port()
    plc.is_changing = False
    gateway = start_gateway(rig, plc.device("plc", adjacent_ints(rig, TAGS)), opcua_port=port)
    responses: list[Any] = []

    async def measure() -> float:
        async with Client(f"opc.tcp://127.0.0.1:{port}", timeout=30) as client:
            task = asyncio.create_task(subscribe_raw(client, responses))
            while not responses and not task.done():
                await asyncio.sleep(1)
            plc.is_changing, cpu = True, gateway.process.cpu_seconds()
            await asyncio.sleep(WINDOW)
            plc.is_changing, cpu = False, gateway.process.cpu_seconds() - cpu
            await asyncio.sleep(2)
            assert task.cancel(), task.exception()
            return cpu / WINDOW

    cores, received = asyncio.run(measure()), decode_changes(responses)
    lost = 0
    for index in range(TAGS):
        expected = [value for _, value in logged(gateway, f"plc/t{index}")]
        expected = expected[expected.index(received[index][0]) :]
        assert [value for value in expected if value in received[index]] == received[index]
        lost += len(expected) - len(received[index])
    rate = sum(len(values) - 1 for values in received.values()) / WINDOW
    yield Row(
        "Changes to one OPC UA subscriber",
        f"{rate:,.0f}/s, {lost} lost, {cores:.0%} of a core",
        "",
        "100,000/s, none lost, half a core",
        rate >= 99_000 and lost == 0 and cores < 0.5,
    )
