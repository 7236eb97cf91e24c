"""Secure OPC UA clients: one that stays and renews its channel, and others that vanish."""

import asyncio
import random
from typing import Any

from asyncua import Client

from rig import Gateway, Identity, Rig, opcua, vanishing

from .plant import COUNTER_BITS, TAGS

POLICIES = ["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"]
NAMES = [f"{name}.t{tag}" for name, tag in TAGS]


class Scada(opcua.Recorder):
    """It does not reconnect, so a cut fails the soak."""

    def __init__(self, rig: Rig, gateway: Gateway, port: int) -> None:
        super().__init__()
        self.port = port
        self.identity = Identity(rig.folder, "scada")
        opcua.trust(gateway, self.identity)
        self.client = opcua.connect(rig, port, "viewer", self.identity)
        # Its own renewal, after 45 minutes, could come while the clock is wrong and its certificate is not valid.
        self.client.tloop.loop.call_soon_threadsafe(self.client.aio_obj._renew_channel_task.cancel)
        self.renewals = 0
        self.vanished = 0
        self.values = 0
        subscribe(self.client, self)

    def renew(self) -> None:
        self.client.tloop.post(self.client.aio_obj.open_secure_channel(renew=True))
        # The new token is in use after this.
        self.client.nodes.server_state.read_value()
        self.renewals += 1

    def take_problems(self) -> list[str]:
        """Of the changes since the last call."""
        changes = self.changes[:]
        del self.changes[: len(changes)]
        good = [(name, data.Value.Value) for name, data in changes if data.StatusCode.is_good()]
        self.values += len(good)
        silent = set(NAMES) - {name for name, _ in good}
        wrong = [(name, value) for name, value in good if not name.endswith(f".t{value >> COUNTER_BITS}")]
        problems = [f"OPC UA: no good value for {name}" for name in sorted(silent)]
        return problems + [f"OPC UA: {name} is {value}" for name, value in wrong]

    def let_others_vanish(self, dice: random.Random) -> None:
        async def visit(policy: str, mode: str) -> None:
            client = Client(f"opc.tcp://127.0.0.1:{self.port}", timeout=100)
            client.application_uri = self.identity.uri
            await client.set_security_string(f"{policy},{mode},{self.identity.cert_file},{self.identity.key_file}")
            await vanishing.subscribe_and_vanish(client, NAMES, "viewer", renewals=1, session_seconds=20)

        for policy in POLICIES:
            asyncio.run(visit(policy, dice.choice(["Sign", "SignAndEncrypt"])))
            self.vanished += 1


def subscribe(client: Any, recorder: opcua.Recorder) -> None:
    nodes = [client.get_node(f"ns=2;s={name}") for name in NAMES]
    client.create_subscription(100, recorder).subscribe_data_change(nodes, queuesize=10)
