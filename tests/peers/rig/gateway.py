"""plcgate's own processes: the gateway and the simulator."""

import base64
import functools
import json
import signal
import subprocess
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Sequence
from dataclasses import dataclass
from email.message import Message
from typing import Any

from . import openapi
from .core import BINARY, PASSWORD, Process, Rig, free_port, until

_opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@dataclass
class Answer:
    status: int
    headers: Message
    body: bytes


@functools.cache
def password_hash() -> str:
    return subprocess.run(
        [BINARY, "hash-password"], input=PASSWORD, capture_output=True, text=True, check=True
    ).stdout.strip()


def users() -> str:
    """One of each role, named after it."""
    return "".join(
        f'[users.{role}]\npassword_hash = "{password_hash()}"\nrole = "{role}"\n'
        for role in ("viewer", "operator", "engineer")
    )


class Simulator(Process):
    """On a pseudo-terminal if `pty` names one, else on the network. `model` may name a protocol: `cj2/fins-udp`."""

    def __init__(
        self, rig: Rig, model: str, *commands: str, pty: str | None = None, flags: Sequence[object] = ()
    ) -> None:
        self.model, _, self.protocol = model.partition("/")
        self.port = free_port()
        scheme = "udp" if self.protocol.endswith("udp") else "tcp"
        self.connect = str(rig.folder / pty) if pty else f"{scheme}://127.0.0.1:{self.port}"
        place = ["--pty", self.connect] if pty else ["--listen", f"127.0.0.1:{self.port}"]
        super().__init__(
            rig,
            [BINARY, "simulate", *self.flags(), *place, *flags, *(f"--do={each}" for each in commands)],
            piped=True,
        )
        assert self.popen.stdout
        assert self.popen.stdout.readline().startswith("simulating"), self.log

    def tell(self, command: str) -> str:
        assert self.popen.stdin
        assert self.popen.stdout
        print(command, file=self.popen.stdin, flush=True)
        answer: str = self.popen.stdout.readline().strip()
        assert answer, self.log
        assert not answer.startswith("error"), answer
        return answer

    def get(self, address: str) -> int:
        return int(self.tell(f"get {address}"))

    def flags(self) -> list[str]:
        return ["--model", self.model, *(["--protocol", self.protocol] if self.protocol else [])]

    def device(self, name: str, rest: str = "") -> str:
        protocol = f'protocol = "{self.protocol}"\n' if self.protocol else ""
        return f'[devices.{name}]\nmodel = "{self.model}"\nconnect = "{self.connect}"\n{protocol}{rest}\n'


class Gateway:
    """The config gets a name, the three users and an HTTP port. Requests log in as `user` unless they name another."""

    def __init__(
        self,
        rig: Rig,
        config: str,
        name: str = "t",
        http: str = "",
        command: Sequence[object] = (BINARY, "run"),
        user: str | None = "engineer",
    ) -> None:
        self.rig, self.name, self.command, self.http_port = rig, name, command, free_port()
        self.user, self.folder = user, rig.folder / name
        self.folder.mkdir(exist_ok=True)
        self.path = self.folder / "plcgate.toml"
        self.head = f'[gateway]\nname = "{name}"\n[http]\nlisten = "127.0.0.1:{self.http_port}"\n{http}\n{users()}'
        self.path.write_text(self.head + config)
        self.start()

    def start(self) -> None:
        self.process = Process(self.rig, [*self.command, "-c", self.path])
        self.process.wait_for_log("has started as", 120)

    def reload(self, config: str) -> str:
        """Returns what the gateway logs about it."""

        def reports() -> list[str]:
            return [line for line in self.process.log.splitlines() if "reloaded (SIGHUP)" in line]

        before = len(reports())
        self.path.write_text(self.head + config)
        self.process.popen.send_signal(signal.SIGHUP)
        return until(lambda: reports()[before:], 120)[0]

    def fetch(
        self,
        method: str,
        path: str,
        body: Any = None,
        user: str | None = "",
        headers: dict[str, str] | None = None,
    ) -> Answer:
        login = self.login(self.user if user == "" else user)
        data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
        address = f"http://127.0.0.1:{self.http_port}{'' if path.startswith('/') else '/api/v1/'}{urllib.parse.quote(path, safe='/?&=')}"
        try:
            response = _opener.open(
                urllib.request.Request(address, data, login | (headers or {}), method=method), timeout=100
            )
        except urllib.error.HTTPError as refusal:
            response = refusal
        with response:
            answer = Answer(response.status, response.headers, response.read())
        if self.rig.checks_answers:
            openapi.check(method, address, answer.status, answer.headers["content-type"], answer.body)
        return answer

    def request(
        self,
        method: str,
        path: str,
        body: Any = None,
        user: str | None = "",
        headers: dict[str, str] | None = None,
    ) -> tuple[int, Any]:
        answer = self.fetch(method, path, body, user, headers)
        text = answer.body.decode()
        return answer.status, json.loads(text) if answer.headers["content-type"] == "application/json" else text

    @staticmethod
    def login(user: str | None) -> dict[str, str]:
        return {"Authorization": "Basic " + base64.b64encode(f"{user}:{PASSWORD}".encode()).decode()} if user else {}

    def etag(self, path: str) -> str:
        answer = self.fetch("GET", path)
        assert answer.status == 200, answer.body
        return str(answer.headers["ETag"])

    def get(self, path: str) -> Any:
        status, body = self.request("GET", path)
        assert status == 200, body
        return body

    def value(self, tag: str) -> Any:
        return self.get(f"tags/{tag}")["value"]

    def device(self, name: str) -> Any:
        return next(device for device in self.get("devices") if device["name"] == name)

    def wait_for_state(self, name: str, state: str, seconds: float = 20) -> None:
        until(lambda: self.device(name)["state"] == state, seconds)

    def events(self, kind: str) -> Any:
        """Oldest first."""
        return self.get(f"events?kind={kind}&limit=10000")[::-1]
