"""The soak's run: rounds in which each kind of fault happens once, in a seeded order."""

import os
import random
import signal
import socket
import time
from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass

from rig import BINARY, Broker, Gateway, Process, Proxy, Rig, Subscriber, free_port, opcua, until
from rig.clock import Clock
from rig.heap import Heap

from . import clients, plant
from .audit import Audit, Period
from .level import Level, Usage, Watcher
from .plant import MAX_AGE, MODELS, ON_PORTS, ON_TCP, SLACK, STEP

DAY = 86_400
# A whole request, whose reply is never read, and the start of another.
BROKEN_OFF = {
    "c-mode": b"@00RD0100000651*\r@00RD",
    "programming-port": b"\x02E0040C80C\x03FA\x02E0",
    "computer-link": b"\x0500FFWR0D0005012F\x0500FF",
    "modbus-tcp": bytes.fromhex("000700000006010300050001000800"),
    "mc-3e": bytes.fromhex("500000ffff03000c00100001040000050000a801005000"),
}


@dataclass
class Outcome:
    faults: Counter[str]
    audit: Audit
    scada: clients.Scada
    scans: int
    failed_scans: int
    level: Level

    @property
    def completed(self) -> float:
        return self.scans / (self.scans + self.failed_scans)

    def problems(self) -> list[str]:
        missing = [f"the subscriber lacks {sample}" for sample in self.audit.awaited]
        scans = ["too many scans failed"] if self.completed < 0.999 else []
        return scans + self.level.problems() + self.audit.wrong + missing

    def __str__(self) -> str:
        audit = self.audit
        return (
            f"{len(MODELS)} protocols, {self.faults.total()} faults: {dict(self.faults)}\n"
            f"{audit.samples:,} samples logged: {len(audit.wrong)} wrong, {len(audit.awaited)} missing at the subscriber\n"
            f"no value stayed good for more than {audit.oldest:.2f} s; it changes every {STEP} s, and max_age is {MAX_AGE} s\n"
            f"OPC UA: {self.scada.values:,} values over {self.scada.renewals} renewals; {self.scada.vanished} clients vanished\n"
            f"{self.scans:,} scans completed, {self.failed_scans} failed: {self.completed:.3%}\n"
            f"the machine was suspended {len(audit.suspensions.all)} times\n"
            f"third quarter: {self.level.earlier}\n"
            f"last quarter:  {self.level.later}"
        )


class Soak:
    def __init__(self, rig: Rig, seed: int) -> None:
        began = time.time()
        self.rig = rig
        self.random = random.Random(seed)
        self.plcs = {name: plant.start_plc(rig, name, self.random) for name in MODELS}
        self.broker = Broker(rig, f"persistence true\npersistence_location {rig.folder}/")
        subscriber = Subscriber(rig, self.broker.port, "plcgate/t/tags/#", "soak")
        self.uplink = Proxy(rig, self.broker.port)
        self.opcua_port = free_port()
        self.relay_port = free_port()
        self.heap = Heap(rig)
        self.clock = Clock(rig, "+0", self.heap)
        self.gateway = Gateway(rig, self.config(), command=self.clock.command)
        self.audit = Audit(self.gateway, subscriber, began)
        self.scada = clients.Scada(rig, self.gateway, self.opcua_port)
        self.stalled = rig.enter_context(ExitStack())
        self.excused_scans = 0

    def config(self) -> str:
        # A history this small is full within the first half, as one of any size is in the end.
        text = '[history]\nmax_size = "1MiB"\n'
        text += self.broker.section(f'keep_alive = "{self.random.choice([2, 3])}s"', self.uplink.port)
        text += opcua.open_section(self.opcua_port)
        text += f'[relay]\nlisten = "127.0.0.1:{self.relay_port}"\nresume_within = "1s"\n'
        return text + "".join(plant.device(name, plc, self.random) for name, plc in self.plcs.items())

    def pause(self, longest: float) -> None:
        time.sleep(self.random.uniform(0, longest))

    def unplug_a_port(self) -> None:
        name = self.random.choice(ON_PORTS)
        since = time.time()
        # Left behind, the link would lead to the next pseudo-terminal that any other test makes.
        os.unlink(self.plcs[name].connect)
        self.plcs[name].stop(signal.SIGKILL)
        self.pause(2)
        self.plcs[name] = plant.start_plc(self.rig, name, self.random)
        self.gateway.wait_for_state(name, "online")
        self.audit.unplugged[name].append(Period(since - 0.1, time.time()))

    def trouble(self, name: str, command: str, remedy: str) -> None:
        """For longer than a value may stay good. The scans that fail meanwhile do not count as failed."""

        def counter(key: str) -> int:
            count: int = self.gateway.device(name)["counters"][key]
            return count

        self.gateway.wait_for_state(name, "online")
        since = time.time()
        failed_before = counter("scans_failed")
        self.plcs[name].tell(command)
        time.sleep(STEP + MAX_AGE + SLACK + 0.5)
        self.plcs[name].tell(remedy)
        until(lambda: self.gateway.device(name)["bad_tags"] == 0)
        scans = counter("scans")
        until(lambda: counter("scans") > scans)
        self.excused_scans += counter("scans_failed") - failed_before
        self.audit.troubled[name].append(Period(since, time.time()))

    def flap_a_link(self) -> None:
        self.trouble(self.random.choice(ON_TCP), f"hang-up-after {self.random.randrange(4, 12)}", "hang-up-after none")

    def slow_a_plc(self) -> None:
        self.trouble(self.random.choice(list(MODELS)), f"latency {self.random.randrange(100, 390)}", "latency 0")

    def leave_reads_unanswered(self) -> None:
        name, mark = self.random.choice([("c-mode", "RD"), ("fins", "0104"), ("programming-port", "E004")])
        self.trouble(name, f"ignore {mark}", "ignore none")

    def restart_the_broker(self) -> None:
        self.broker.process.stop()
        self.pause(3)
        self.broker.start()

    def darken_the_uplink(self) -> None:
        self.uplink.is_dark = True
        self.pause(4)
        self.uplink.is_dark = False

    def reload(self) -> None:
        self.gateway.reload(self.config())

    def set_the_clock(self) -> None:
        """By up to a year, forward or back, and then right again."""
        offset = self.random.choice([-1, 1]) * self.random.randrange(3 * DAY, 365 * DAY)
        since = time.time()
        for each in (offset, 0):
            steps = self.gateway.process.log.count(" days, from ")
            self.clock.set(f"{each:+}")
            until(lambda: self.gateway.process.log.count(" days, from ") > steps, pause=0.2)
            self.pause(1)
        self.audit.wrong_clock[offset] = Period(since, time.time())

    def write(self) -> None:
        # By the status: the writes that the PLC has seen, and whether it holds the value.
        outcomes = {200: [(1, True)], 504: [(1, True), (0, False)]}
        for name, plc in self.plcs.items():
            target = plant.address(name, plant.TARGET_WORD)
            value = (plc.get(target) + self.random.randrange(1, 30_000)) % 30_000
            before = int(plc.tell("writes"))
            status, _ = self.gateway.request("PUT", f"tags/{name}/target", value)
            writes = int(plc.tell("writes")) - before
            held = plc.get(target)
            if (writes, held == value) not in outcomes.get(status, [(0, False)]):
                self.audit.wrong.append(f"{name}: writing {value} gave {status}, {writes} writes and {held}")

    def transfer(self) -> None:
        name = self.random.choice(list(BROKEN_OFF))
        port = free_port()
        self.gateway.wait_for_state(name, "online")
        flags = ["--user", "engineer", "--accept-new", "--listen", f"127.0.0.1:{port}"]
        client = Process(self.rig, [BINARY, "relay", "connect", f"127.0.0.1:{self.relay_port}", name, *flags])
        client.wait_for_log("Connected to")
        with socket.create_connection(("127.0.0.1", port)) as software:
            software.sendall(BROKEN_OFF[name])
            self.pause(1)
        client.stop(self.random.choice([signal.SIGINT, signal.SIGKILL]))

    def let_clients_vanish(self) -> None:
        self.scada.let_others_vanish(self.random)

    def stall_clients(self) -> None:
        """They stay until the round ends."""
        for request in (b"GET /api/v1/ta", b"GET /api/v1/openapi.yaml HTTP/1.1\r\nHost: a\r\n\r\n" * 500):
            self.stalled.enter_context(socket.create_connection(("127.0.0.1", self.gateway.http_port))).sendall(request)
        rig = self.stalled.enter_context(Rig(self.rig.folder))
        link = Proxy(rig, self.opcua_port)
        clients.subscribe(opcua.connect(rig, link.port), opcua.Recorder())
        link.flowing.clear()
        rig.callback(link.flowing.set)

    def run(self, seconds: float) -> Outcome:
        kinds = [
            self.unplug_a_port,
            self.flap_a_link,
            self.slow_a_plc,
            self.leave_reads_unanswered,
            self.restart_the_broker,
            self.darken_the_uplink,
            self.reload,
            self.set_the_clock,
            self.write,
            self.transfer,
            self.let_clients_vanish,
            self.stall_clients,
        ]
        faults: Counter[str] = Counter()
        until(lambda: all(device["bad_tags"] == 0 for device in self.gateway.get("devices")))
        watcher = Watcher(self.rig, self.gateway.process, self.heap)
        began = time.monotonic()
        while not faults or time.monotonic() < began + seconds:
            first_look = len(watcher.looks)
            for fault in self.random.sample(kinds, len(kinds)):
                self.pause(min(2, seconds / 60))
                self.scada.renew()
                fault()
                faults[fault.__name__] += 1
            self.stalled.close()
            self.audit.wrong += self.scada.take_problems()
            self.audit.catch_up()
            usage = Usage.typical(watcher.looks[first_look:])
            print(f"{(time.monotonic() - began) / 60:4.1f} min: {usage}; {len(self.audit.wrong)} wrong", flush=True)
        watcher.stop()
        return self.finish(faults, Level.of(watcher.looks))

    def finish(self, faults: Counter[str], level: Level) -> Outcome:
        counters: Counter[str] = Counter()
        for device in self.gateway.get("devices"):
            counters.update(device["counters"])
        self.audit.finish()
        metrics = self.gateway.get("/metrics").splitlines()
        for name in ("lost_samples", "uncounted_losses", "part_restarts"):
            if f"plcgate_{name}_total 0" not in metrics:
                self.audit.wrong.append(f"the metric {name} is not 0")
        failed_scans = counters["scans_failed"] - self.excused_scans + self.audit.dropouts
        return Outcome(faults, self.audit, self.scada, counters["scans"], failed_scans, level)
