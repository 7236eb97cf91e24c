"""The OPC UA server beside node-opcua's: CPU for changes, and memory for items and when idle."""

import asyncio
import struct
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from asyncua import Client, ua
from asyncua.ua.ua_binary import struct_from_binary

from measure import ChangingS7, Row, adjacent_ints, logged, resident_mib, start_gateway
from rig import Gateway, Process, Rig, Snap7, free_port, node_modules, opcua, until

TAGS = 10_000
WINDOW = 10


@dataclass
class Flow:
    cores: float
    received: dict[int, list[int]]

    @property
    def per_second(self) -> float:
        return sum(len(values) - 1 for values in self.received.values()) / WINDOW


class NodeOpcua(Process):
    """Serves the same node ids as the gateway, but has no PLC to poll and no history."""

    def __init__(self, rig: Rig, devices: int) -> None:
        self.port = free_port()
        script = Path(__file__).with_name("node_opcua_server.cjs")
        super().__init__(rig, ["node", script, self.port, devices, TAGS], NODE_PATH=node_modules("node-opcua"))
        self.wait_for_log("listening", 600)

    def set_changing(self, is_changing: bool) -> None:
        print("start" if is_changing else "stop", file=self.popen.stdin, flush=True)


def connect(port: int) -> Any:
    return Client(f"opc.tcp://127.0.0.1:{port}", timeout=120, watchdog_intervall=600)


async def subscribe(client: Any, devices: int, queue: int) -> int:
    send = client.uaclient.protocol.send_request
    request = ua.CreateSubscriptionRequest(Parameters=ua.CreateSubscriptionParameters(100, 10_000, 100, 0, True))
    subscription: int = struct_from_binary(ua.CreateSubscriptionResponse, await send(request)).Parameters.SubscriptionId
    for device in range(devices):
        items = [
            ua.MonitoredItemCreateRequest(
                ua.ReadValueId(ua.NodeId(f"plc{device}.t{n}", 2), ua.AttributeIds.Value),
                ua.MonitoringMode.Reporting,
                ua.MonitoringParameters(ClientHandle=device * TAGS + n, QueueSize=queue, DiscardOldest=True),
            )
            for n in range(TAGS)
        ]
        parameters = ua.CreateMonitoredItemsParameters(subscription, ua.TimestampsToReturn.Source, items)
        assert all(item.StatusCode.is_good() for item in await client.uaclient.create_monitored_items(parameters))
    return subscription


async def keep_publishing(client: Any, subscription: int, responses: list[Any]) -> None:
    """asyncua decodes too slowly for this rate, so it only carries the bytes."""

    async def publish() -> None:
        request = ua.PublishRequest()
        while True:
            data = await client.uaclient.protocol.send_request(request, 0)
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


async def wait_for_silence(responses: list[Any]) -> None:
    seen = 0
    while not responses or seen < len(responses):
        seen = len(responses)
        await asyncio.sleep(2)


def decode_changes(responses: list[Any]) -> dict[int, list[int]]:
    received = defaultdict(list)
    for _, _, body in sorted(responses, key=lambda response: response[0]):
        (count,), at = struct.unpack_from("<i", body, 5), 9
        for _ in range(count):
            handle, mask, kind, value = struct.unpack_from("<IBBh", body, at)
            has_status = mask & 2
            assert kind == 4
            # Good, whether or not its queue has overflowed.
            assert not has_status or body[at + 10 : at + 12] == bytes(2)
            at += 8 + 4 * bool(has_status) + 8 * (mask & 0x0C).bit_count() + 2 * (mask & 0x30).bit_count()
            received[handle].append(value)
    return received


async def watch_changes(server: Process, port: int, set_changing: Callable[[bool], None]) -> Flow:
    responses: list[Any] = []
    async with connect(port) as client:
        task = asyncio.create_task(keep_publishing(client, await subscribe(client, 1, queue=10), responses))
        await wait_for_silence(responses)
        before = server.cpu_seconds()
        set_changing(True)
        await asyncio.sleep(WINDOW)
        set_changing(False)
        cores = (server.cpu_seconds() - before) / WINDOW
        await wait_for_silence(responses)
        assert task.cancel(), task.exception()
    return Flow(cores, decode_changes(responses))


def one_subscriber(rig: Rig) -> Iterator[Row]:
    plc, port = ChangingS7(rig, TAGS), free_port()
    plc.is_changing = False
    gateway = start_gateway(rig, plc.device("plc0", adjacent_ints(rig, TAGS)), opcua_port=port)
    ours = asyncio.run(watch_changes(gateway.process, port, lambda is_on: setattr(plc, "is_changing", is_on)))
    lost = 0
    for index, received in ours.received.items():
        expected = [value for _, value in logged(gateway, f"plc0/t{index}")]
        expected = expected[expected.index(received[0]) :]
        assert [value for value in expected if value in received] == received
        lost += len(expected) - len(received)
    gateway.process.stop()
    peer = NodeOpcua(rig, devices=1)
    theirs = asyncio.run(watch_changes(peer, peer.port, peer.set_changing))
    assert len(ours.received) == len(theirs.received) == TAGS
    yield Row(
        "Changes to one OPC UA subscriber",
        f"{ours.per_second:,.0f}/s, {lost} lost, {ours.cores:.1%} of a core",
        f"node-opcua: {theirs.per_second:,.0f}/s, {theirs.cores:.0%} of a core",
        "100,000/s, none lost, 10 % of a core",
        ours.per_second >= 99_000 and lost == 0 and ours.cores <= 0.1,
    )


async def mib_for_items(server: Process, port: int, queue: int) -> float:
    responses: list[Any] = []
    async with connect(port) as client:
        before = resident_mib(server)
        task = asyncio.create_task(keep_publishing(client, await subscribe(client, 10, queue), responses))
        await wait_for_silence(responses)
        growth = resident_mib(server) - before
        assert task.cancel(), task.exception()
    assert len(decode_changes(responses)) == 10 * TAGS
    return growth


def many_items(rig: Rig) -> Iterator[Row]:
    plc, tags = Snap7(rig, 2 * TAGS), adjacent_ints(rig, TAGS)
    devices = "".join(plc.device(f"plc{n}", f'cycle = "1s"\n{tags}') for n in range(10))
    for queue in (1, 10):
        port = free_port()
        process = start_gateway(rig, devices, f"g{queue}", port).process
        ours = asyncio.run(mib_for_items(process, port, queue))
        process.stop()
        peer = NodeOpcua(rig, devices=10)
        theirs = asyncio.run(mib_for_items(peer, peer.port, queue))
        peer.popen.kill()
        work = f"100,000 monitored items with queues of {queue}"
        yield Row(work, f"{ours:.1f} MiB", f"node-opcua: {theirs:.0f} MiB", "30 MiB", ours <= 30)


def idle(rig: Rig) -> Iterator[Row]:
    device = Snap7(rig, 2 * TAGS).device("plc0", adjacent_ints(rig, TAGS))

    def gateway_mib(name: str, section: str) -> float:
        gateway = Gateway(rig, device, name, http=f'anonymous = "read"\n{section}', user=None)
        # The first start also makes an RSA key.
        gateway.process.stop()
        gateway.start()
        until(lambda: gateway.device("plc0")["bad_tags"] == 0)
        time.sleep(5)
        return resident_mib(gateway.process)

    without = gateway_mib("without", "")
    ours = gateway_mib("with", opcua.open_section(free_port())) - without
    bare = Process(rig, ["node", "-e", "process.stdin.resume()"])
    peer = NodeOpcua(rig, devices=1)
    time.sleep(5)
    yield Row(
        "The OPC UA server with 10,000 tags and no client",
        f"{ours:.1f} MiB on top of {without:.0f}",
        f"node-opcua: {resident_mib(peer) - resident_mib(bare):.0f} MiB on top of Node.js",
        "4 MiB",
        ours <= 4,
    )
