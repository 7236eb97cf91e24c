"""How well the wire is used. The frames' lengths here come from the protocols, not from the planner."""

import contextlib
import ctypes
import itertools
import math
import random
import socket
import statistics
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass

import snap7
from snap7.type import Area, S7DataItem, WordLen

from measure import Row, logged, start_gateway, tag_file
from rig import Gateway, Rig, Simulator, free_port, until

BAUD = 9600
TURNAROUND = 0.010


@dataclass
class Protocol:
    name: str
    model: str
    bits: int
    # Characters of a read beside its data, and the words that its reply holds.
    overhead: int
    frame_words: int
    write_mark: bytes

    def seconds(self, characters: int) -> float:
        return characters * self.bits / BAUD

    def read_time(self, words: int, turnaround: float) -> float:
        """Of adjacent words. C-mode goes on in frames of 31 words, each asked for with a CR."""
        if self.name == "C-mode":
            later = max(0, math.ceil((words - self.frame_words) / 31))
            return self.seconds(self.overhead + 4 * later + 4 * words) + (1 + later) * turnaround
        frames = math.ceil(words / self.frame_words)
        return self.seconds(frames * self.overhead + 4 * words) + frames * turnaround

    def best_time(self, words: list[int]) -> float:
        """Over every way to cut the words into runs, and for FINS to put any of them into multi-reads."""
        best: list[dict[int, float]] = [{0: 0.0}]
        for end, last in enumerate(words):
            options = {gathered + 1: cost for gathered, cost in best[end].items() if self.name == "FINS"}
            for start in range(end + 1):
                run = self.read_time(last - words[start] + 1, TURNAROUND)
                for gathered, cost in best[start].items():
                    options[gathered] = min(options.get(gathered, math.inf), cost + run)
            best.append(options)
        return min(
            cost + math.ceil(gathered / 89) * (self.seconds(49) + TURNAROUND) + self.seconds(14 * gathered)
            for gathered, cost in best[-1].items()
        )


C_MODE = Protocol("C-mode", "cpm2a", 11, 17 + 11, 30, b"@00WD")
FINS = Protocol("FINS", "cp1h", 11, 34 + 27, 269, b"0102")
FX = Protocol("FX", "fx2n", 10, 13 + 4, 32, b"\x02E10")


class Tap:
    """Passes one connection on, and notes what the gateway sends and how much comes back."""

    def __init__(self, rig: Rig, plc: Simulator) -> None:
        self.requests: list[tuple[float, bytes]] = []
        self.replies: list[tuple[float, bytes]] = []
        port = free_port()
        listener = rig.enter_context(socket.create_server(("127.0.0.1", port)))
        plc.connect = f"tcp://127.0.0.1:{port}"
        threading.Thread(target=self._accept, args=(listener, plc.port), daemon=True).start()

    def _accept(self, listener: socket.socket, port: int) -> None:
        with listener.accept()[0] as gateway, socket.create_connection(("127.0.0.1", port)) as plc:
            threading.Thread(target=self._pass, args=(plc, gateway, self.replies), daemon=True).start()
            self._pass(gateway, plc, self.requests)

    @staticmethod
    def _pass(source: socket.socket, sink: socket.socket, notes: list[tuple[float, bytes]]) -> None:
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with contextlib.suppress(OSError):
            while data := source.recv(4096):
                notes.append((time.monotonic(), data))
                sink.sendall(data)


def check_values(gateway: Gateway, expected: list[int]) -> None:
    assert [tag["value"] for tag in gateway.get("tags")][: len(expected)] == expected


def scan_time(gateway: Gateway, tag: str, scans: int) -> float:
    """From the history of a tag that differs at every scan."""
    until(lambda: len(logged(gateway, tag)) > scans + 1, 120, pause=1)
    times = [time for time, _ in logged(gateway, tag)][1:]
    return (times[-1] - times[0]) / (len(times) - 1)


def adjacent_words(rig: Rig) -> Iterator[Row]:
    for protocol in (C_MODE, FINS, FX):
        plc = Simulator(
            rig, protocol.model, "fill D0 300 0 1", "ramp D299 1 500", pty=protocol.model, flags=["--baud", BAUD]
        )
        gateway = start_gateway(
            rig, plc.device("plc", 'cycle = "0ms"\n' + tag_file(rig, (f"D{n}" for n in range(300)))), protocol.name
        )
        took, limit = scan_time(gateway, "plc/t299", 14), protocol.read_time(300, 0)
        check_values(gateway, list(range(299)))
        gateway.process.stop()
        yield Row(
            f"300 adjacent words at 9600 baud, {protocol.name}",
            f"{1000 * took:,.0f} ms: {limit / took:.1%}",
            f"the wire: {1000 * limit:,.0f} ms",
            "97 %",
            limit / took >= 0.97,
        )


def scattered_words(rig: Rig) -> Iterator[Row]:
    words = sorted(random.Random(1).sample(range(2000), 200))
    for protocol in (C_MODE, FINS, FX):
        plc = Simulator(rig, protocol.model, "fill D0 2000 0 1")
        tap = Tap(rig, plc)
        gateway = start_gateway(
            rig, plc.device("plc", 'cycle = "0ms"\n' + tag_file(rig, (f"D{word}" for word in words))), protocol.name
        )
        time.sleep(2)
        check_values(gateway, words)
        gateway.process.stop()
        # Whole scans: from one request to the same one later. A FINS request has a serial number.
        requests = tap.requests[len(tap.requests) // 2 : -1]
        texts = [data[14:-4] if protocol is FINS else data for _, data in requests]
        mark = max(texts[:200], key=len)
        starts = [moment for (moment, _), text in zip(requests, texts, strict=True) if text == mark]
        sent, answered = (
            [data for moment, data in notes if starts[0] <= moment < starts[-1]] for notes in (requests, tap.replies)
        )
        took = (protocol.seconds(sum(map(len, sent + answered))) + len(sent) * TURNAROUND) / (len(starts) - 1)
        best, singly = protocol.best_time(words), 200 * protocol.read_time(1, TURNAROUND)
        yield Row(
            f"200 tags among 2,000 words, {protocol.name}",
            f"{1000 * took:,.0f} ms: {took / best - 1:+.1%}",
            f"best plan: {1000 * best:,.0f} ms; tag by tag: {1000 * singly:,.0f} ms",
            "within 2 %",
            took <= 1.02 * best,
        )


def snap7_scan(client: snap7.Client, words: list[int]) -> float:
    buffers = [ctypes.create_string_buffer(2) for _ in words]
    items = [
        S7DataItem(
            Area.DB.value, WordLen.Byte.value, 0, 1, 2 * word, 2, ctypes.cast(buffer, ctypes.POINTER(ctypes.c_uint8))
        )
        for word, buffer in zip(words, buffers, strict=True)
    ]
    # Snap7 takes at most 20 items.
    jobs = [(S7DataItem * 20)(*items[first : first + 20]) for first in range(0, len(items), 20)]
    started = time.monotonic()
    for job in jobs:
        client.read_multi_vars(job)
    took = time.monotonic() - started
    assert [int.from_bytes(buffer.raw) for buffer in buffers[:-1]] == words[:-1]
    return took


def scattered_s7_tags(rig: Rig) -> Iterator[Row]:
    words = sorted(random.Random(1).sample(range(30_000), 1000))
    plc = Simulator(
        rig,
        "s7-1500",
        "db 1 60000",
        "fill DB1.DBW0 30000 0 1",
        f"ramp DB1.DBW{2 * words[-1]} 1 10",
        "latency 5",
        "jobs 3",
    )
    gateway = start_gateway(
        rig, plc.device("plc", 'cycle = "0ms"\n' + tag_file(rig, (f"DB1.DBW{2 * word}" for word in words)))
    )
    ours = scan_time(gateway, "plc/t999", 50)
    check_values(gateway, words[:-1])
    gateway.process.stop()
    client = snap7.Client()
    client.connect("127.0.0.1", 0, 1, plc.port)
    theirs = statistics.median(snap7_scan(client, words) for _ in range(9))
    yield Row(
        "1,000 tags among 30,000 words, S7 with 5 ms latency and 3 jobs",
        f"{1000 * ours:.0f} ms",
        f"Snap7 multi-read: {1000 * theirs:.0f} ms",
        "a third",
        3 * ours <= theirs,
    )


def write_on_a_busy_line(rig: Rig) -> Iterator[Row]:
    for protocol in (C_MODE, FX):
        plc = Simulator(rig, protocol.model, *(["mode monitor"] if protocol is C_MODE else []), flags=["--baud", BAUD])
        tap, pauses, waits = Tap(rig, plc), random.Random(1), []
        keys = 'cycle = "0ms"\ntags.target = { address = "D400", access = "rw" }\n'
        gateway = start_gateway(
            rig, plc.device("plc", keys + tag_file(rig, (f"D{n}" for n in range(300)))), protocol.name
        )
        for value in range(1, 41):
            time.sleep(pauses.uniform(0.2, 0.7))
            seen, asked = len(tap.requests), time.monotonic()
            assert gateway.request("PUT", "tags/plc/target", value)[0] == 200
            assert plc.get("D400") == value
            # What was sent just before must leave the wire first.
            free = 0.0
            for moment, data in itertools.islice(tap.requests, seen - 1, None):
                before, mark, _ = data.partition(protocol.write_mark)
                free = max(free, moment) + protocol.seconds(len(before))
                if mark:
                    break
            assert mark
            waits.append(free - asked)
        gateway.process.stop()
        frame = protocol.read_time(protocol.frame_words, 0)
        yield Row(
            f"A write's wait on a saturated line, {protocol.name}",
            f"{1000 * max(waits):.0f} ms at worst, {1000 * statistics.median(waits):.0f} ms median",
            f"one exchange: {1000 * frame:.0f} ms",
            "that plus 10 ms",
            max(waits) <= frame + 0.010,
        )
