"""What the benchmarks share: a row of the table, a gateway to measure, and a subscriber that costs little."""

import datetime
import socket
import struct
import threading
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from rig import Gateway, Process, Rig, Snap7, free_port, opcua, until

MIB = 1 << 20


@dataclass
class Row:
    work: str
    ours: str
    beside: str = ""
    target: str = ""
    is_met: bool | None = None

    def __str__(self) -> str:
        verdict = {True: "yes", False: "**no**", None: ""}[self.is_met]
        return f"| {self.work} | {self.ours} | {self.beside} | {self.target} | {verdict} |"


def start_gateway(rig: Rig, config: str, name: str = "t", opcua_port: int | None = None) -> Gateway:
    """With OPC UA on. Every request is anonymous, since checking a password takes 19 MiB for a moment."""
    section = opcua.open_section(opcua_port or free_port())
    gateway = Gateway(rig, config, name, http='anonymous = "write"\n' + section, user=None)
    until(lambda: all(device["bad_tags"] == 0 for device in gateway.get("devices")))
    return gateway


def tag_file(rig: Rig, addresses: Iterable[str]) -> str:
    """Returns the config's line for 16-bit tags named t0, t1 and so on."""
    path = rig.folder / f"tags-{free_port()}.csv"
    path.write_text("name,address,type\n" + "".join(f"t{n},{address},i16\n" for n, address in enumerate(addresses)))
    return f'tags_file = "{path}"\n'


def adjacent_ints(rig: Rig, count: int) -> str:
    return tag_file(rig, (f"DB1.DBW{2 * index}" for index in range(count)))


def ints_in_config(count: int) -> str:
    """The same tags as `adjacent_ints`."""
    return "".join(f'tags.t{n} = {{ address = "DB1.DBW{2 * n}", type = "i16" }}\n' for n in range(count))


def resident_mib(process: Process) -> float:
    return process.figure("status", "VmRSS") / 1024


def peak_mib(process: Process) -> float:
    return process.figure("status", "VmHWM") / 1024


def logged(gateway: Gateway, tag: str, query: str = "") -> list[tuple[float, int]]:
    """The good samples, with their times in seconds."""
    samples = gateway.get(f"history/{tag}?limit=100000{query}")["samples"]
    good = (sample for sample in samples if sample["quality"] == "good")
    return [(datetime.datetime.fromisoformat(sample["ts"]).timestamp(), sample["value"]) for sample in good]


class ChangingS7(Snap7):
    """Word n holds n + tick, in 15 bits, so each value tells which tag it belongs to and when it was set."""

    WRAP = 1 << 15

    def __init__(self, rig: Rig, count: int, period: float = 0.02) -> None:
        super().__init__(rig, 2 * count)
        self.count, self.is_changing = count, True
        self.series = struct.pack(f">{self.WRAP}h", *range(self.WRAP)) * 2
        self.tick_times: list[float] = []
        self._tick()
        stop = threading.Event()
        thread = threading.Thread(target=self._run, args=(period, stop))
        thread.start()
        rig.callback(thread.join)
        rig.callback(stop.set)

    def _run(self, period: float, stop: threading.Event) -> None:
        while not stop.wait(period):
            if self.is_changing:
                self._tick()

    def _tick(self) -> None:
        start = 2 * (len(self.tick_times) % self.WRAP)
        self.tick_times.append(time.monotonic())
        self.put(0, self.series[start : start + 2 * self.count])

    def tick_of(self, index: int, value: int) -> int:
        return (value - index) % self.WRAP


class Sink:
    """An MQTT subscriber at QoS 0 that only keeps the bytes, to be parsed after the measurement."""

    def __init__(self, rig: Rig, port: int, topic: str) -> None:
        self.chunks: list[tuple[float, bytes]] = []
        self.socket = rig.enter_context(socket.create_connection(("127.0.0.1", port)))
        name = topic.encode()
        self.socket.sendall(
            b"\x10\x0c\0\4MQTT\4\2\0\0\0\0" + bytes([0x82, len(name) + 5, 0, 1, 0, len(name)]) + name + b"\0"
        )
        assert self.socket.recv(9, socket.MSG_WAITALL) == b"\x20\2\0\0\x90\3\0\1\0"
        threading.Thread(target=self._receive, daemon=True).start()

    def _receive(self) -> None:
        while data := self.socket.recv(MIB):
            self.chunks.append((time.monotonic(), data))
            # Fewer, larger reads leave the processor to what is being measured.
            time.sleep(0.001)

    def messages(self) -> Iterator[tuple[float, bytes, bytes]]:
        """Time of arrival, topic and payload."""
        rest = b""
        for arrival, chunk in self.chunks[:]:
            rest, at = rest + chunk, 0
            while at + 5 <= len(rest):
                body, length = at + 1, 0
                for shift in (0, 7, 14, 21):
                    length |= (rest[body] & 0x7F) << shift
                    body += 1
                    if rest[body - 1] < 0x80:
                        break
                if body + length > len(rest):
                    break
                payload, at = body + 2 + (rest[body] << 8 | rest[body + 1]), body + length
                yield arrival, rest[body + 2 : payload], rest[payload:at]
            rest = rest[at:]
