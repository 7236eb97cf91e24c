"""What a server meets in a year with one SCADA system: channel renewals, and clients that vanish."""

import asyncio

from asyncua import Client, ua

from rig import BINARY, PASSWORD, Gateway, Identity, Simulator, free_port, opcua, until, vanishing
from rig.heap import Heap

RENEWALS = 1000
CLIENTS = 1000


def ramping_plant(rig, count, changing, command=(BINARY, "run")):
    plc, port = Simulator(rig, "cp1h", f"ramp D0 {changing} 20"), free_port()
    tags = "".join(f'tags.t{n} = {{ address = "D{n}", type = "u16" }}\n' for n in range(count))
    config = opcua.open_section(port) + plc.device("plc", f'cycle = "50ms"\ntimeout = "20s"\n{tags}')
    gateway = Gateway(rig, config, command=command)
    until(lambda: gateway.device("plc")["bad_tags"] == 0)
    return gateway, f"opc.tcp://127.0.0.1:{port}"


def test_renewals_under_load_cut_nothing_and_lose_no_value(rig):
    gateway, url = ramping_plant(rig, 20, 20)
    identity, recorder = Identity(rig.folder, "scada"), opcua.Recorder()
    opcua.trust(gateway, identity)

    async def keep_reading(client, nodes):
        while True:
            assert None not in await client.read_values(nodes[:3])

    async def renew():
        # It does not reconnect, so a cut fails the test.
        client = Client(url, timeout=100, watchdog_intervall=100)
        client.application_uri = identity.uri
        client.set_user("viewer")
        client.set_password(PASSWORD)
        await client.set_security_string(f"Basic256Sha256,SignAndEncrypt,{identity.cert_file},{identity.key_file}")
        async with client:
            nodes = [client.get_node(f"ns=2;s=plc.t{n}") for n in range(20)]
            subscription = await client.create_subscription(50, recorder)
            await subscription.subscribe_data_change(nodes, queuesize=1000, sampling_interval=0)
            reader = asyncio.create_task(keep_reading(client, nodes))
            channel = client.uaclient.protocol._connection
            tokens = set()
            for _ in range(RENEWALS):
                await client.open_secure_channel(renew=True)
                last = await nodes[0].read_value()
                tokens.add(channel.security_token.TokenId)
            assert len(tokens) == RENEWALS
            await asyncio.to_thread(until, lambda: recorder.last("plc.t0")[0] > last)
            assert reader.cancel(), reader.exception()

    asyncio.run(renew())
    for n in range(20):
        received = [data.Value.Value for name, data in recorder.changes if name == f"plc.t{n}"]
        logged = [sample["value"] for sample in gateway.get(f"history/plc/t{n}?limit=100000")["samples"]]
        assert len(received) > 10
        assert received == logged[logged.index(received[0]) :][: len(received)]


def test_clients_that_log_in_together_get_the_places_of_those_that_have_vanished(rig):
    _, url = ramping_plant(rig, 1, 1)

    async def create_session():
        client = Client(url, timeout=100)
        await client.connect_sessionless()
        await client.create_session()
        return client

    async def come_back():
        vanished = []
        for _ in range(50):
            client = await create_session()
            await client.activate_session()
            client.uaclient.protocol.transport.abort()
            vanished.append(client)
        for client in [await create_session() for _ in range(3)]:
            await client.activate_session()
        assert await resume(vanished[3])
        assert not await resume(vanished[2])

    async def resume(client):
        await client.connect_sessionless()
        client.uaclient.session.rebind_authentication_token()
        try:
            return await client.activate_session()
        except ua.uaerrors.BadSessionIdInvalid:
            return None

    asyncio.run(come_back())


def test_memory_is_level_after_clients_have_vanished(rig):
    heap = Heap(rig)
    # Only one tag changes, or the history's buffer would be what grows.
    gateway, url = ramping_plant(rig, 50, 1, [*heap.prefix(), BINARY, "run"])
    tags = [f"plc.t{n}" for n in range(50)]

    async def come_and_vanish(count):
        for _ in range(count // 10):
            await asyncio.gather(*(vanishing.subscribe_and_vanish(Client(url, timeout=100), tags) for _ in range(10)))

    files = gateway.process.open_files()
    asyncio.run(come_and_vanish(200))
    until(lambda: gateway.process.open_files() < files + 5)
    # The last clients' subscriptions end within that time.
    before = heap.floor(seconds=2)
    asyncio.run(come_and_vanish(CLIENTS))

    # The tables of sessions and subscriptions may double once.
    def is_level():
        after = heap.floor()
        print(before, after)
        return after.bytes - before.bytes < 128 << 10 and after.blocks - before.blocks < CLIENTS // 50

    until(is_level)
