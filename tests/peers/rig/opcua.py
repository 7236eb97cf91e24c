"""asyncua as a client."""

import contextlib
import ssl
from pathlib import Path
from typing import Any

from asyncua.sync import Client, ThreadLoop

from .certificates import Identity
from .core import PASSWORD, Rig
from .gateway import Gateway


def open_section(port: int, anonymous: str = "write") -> str:
    return f'[opcua]\nlisten = "127.0.0.1:{port}"\nallow_insecure = true\nanonymous = "{anonymous}"\n'


def trust(gateway: Gateway, identity: Identity) -> Path:
    """Returns the certificate's file in the gateway's folder, which is DER."""
    path = gateway.folder / f"certs/opcua/trusted/{identity.fingerprint}.der"
    path.write_bytes(ssl.PEM_cert_to_DER_cert(identity.cert_file.read_text()))
    return path


def connect(
    rig: Rig,
    port: int,
    user: str | None = None,
    identity: Identity | None = None,
    policy: str = "Basic256Sha256",
    password: str = PASSWORD,
    host: str = "127.0.0.1",
) -> Any:
    loop = ThreadLoop(timeout=200)
    loop.daemon = True
    loop.start()
    rig.callback(loop.stop)
    client = Client(f"opc.tcp://{host}:{port}", timeout=100, tloop=loop, watchdog_intervall=100)
    if identity:
        client.application_uri = identity.uri
        client.set_security_string(f"{policy},SignAndEncrypt,{identity.cert_file},{identity.key_file}")
    if user:
        client.set_user(user)
        client.set_password(password)
    client.connect()
    rig.callback(_disconnect, client)
    return client


def _disconnect(client: Any) -> None:
    # The server may be gone already.
    with contextlib.suppress(Exception):
        client.disconnect()


class Recorder:
    """Handles a subscription by remembering what it is told."""

    def __init__(self) -> None:
        self.changes: list[tuple[str, Any]] = []
        self.events: list[Any] = []

    def datachange_notification(self, node: Any, _value: Any, data: Any) -> None:
        self.changes.append((node.nodeid.Identifier, data.monitored_item.Value))

    def event_notification(self, event: Any) -> None:
        self.events.append(event)

    def status_change_notification(self, _status: Any) -> None:
        pass

    def last(self, name: str) -> tuple[Any, str] | None:
        """The value and the status."""
        found = [data for changed, data in self.changes[:] if changed == name]
        return (found[-1].Value.Value, found[-1].StatusCode.name) if found else None
