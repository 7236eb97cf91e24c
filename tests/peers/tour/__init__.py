"""One tour of the OPC UA server, for clients that we did not write.

A client is a small program with the arguments URL, URI, certificate (DER), key (PEM) and user. It reconnects by its
library's own logic. It reads one command a line, and answers each with a line that starts with `= `:

    browse          the names of the nodes below the device
    subscribe       to every change of `count`, and to the events of the Server object
    write NUMBER    to `setpoint`; the status
    history         the good values of `setpoint` in the last hour
    maximum         the aggregate of that name, for that hour
    refresh         the status of ConditionRefresh
    acknowledge     the status of Acknowledge for the last alarm

In between it prints `change VALUE` for each good value, and `event TYPE` for each event. For an alarm, it adds the
ConditionId and `acknowledged` or `unacknowledged`.
"""

import re
from collections.abc import Sequence

from rig import Gateway, Identity, Process, Proxy, Rig, Simulator, free_port, opcua, until

TAGS = """
cycle = "20ms"
[devices.plc.tags]
setpoint = { address = "D0", access = "rw", alarm = { high = 150 } }
count = { address = "D1" }
"""
ALARM = "i=9482 ns=2;s=plc.setpoint/Alarms/high"
REFRESH_START = "i=2787"
REFRESH_END = "i=2788"
PATIENCE = 90


class Tour:
    def __init__(self, rig: Rig, command: Sequence[object], **variables: str) -> None:
        port = free_port()
        identity = Identity(rig.folder, "scada")
        self.plc = Simulator(rig, "cp1h")
        self.link = Proxy(rig, port)
        self.gateway = Gateway(rig, f'[opcua]\nlisten = "127.0.0.1:{port}"\n' + self.plc.device("plc", TAGS))
        until(lambda: self.gateway.device("plc")["bad_tags"] == 0)
        certificate = opcua.trust(self.gateway, identity)
        arguments = [f"opc.tcp://127.0.0.1:{self.link.port}", identity.uri, certificate, identity.key_file, "operator"]
        self.client = Process(rig, [*command, *arguments], piped=False, **variables)
        self.count = 0
        self.lost: set[int] = set()

    def take(self, can_republish: bool = True) -> None:
        assert sorted(self.ask("browse").split()) == ["_Diagnostics", "count", "setpoint"]
        self.write_and_read_history()
        assert self.ask("subscribe") == "Good"
        self.expect_every_change()
        self.raise_count(3)
        self.expect_every_change()
        self.refresh_and_acknowledge()
        self.cut_the_link(can_republish)
        self.restart_the_gateway()

    def write_and_read_history(self) -> None:
        for value in (170, 120, 160):
            self.write(value)
        assert self.ask("history") == "0 170 120 160"
        assert self.ask("maximum") == "170"

    def refresh_and_acknowledge(self) -> None:
        """The alarm is older than the subscription, so only a refresh can tell of it."""
        assert self.ask("refresh") == "Good"
        assert self.wait_for("event", 3) == [REFRESH_START, f"{ALARM} unacknowledged", REFRESH_END]
        assert self.ask("acknowledge") == "Good"
        assert self.wait_for("event", 4)[3:] == [f"{ALARM} acknowledged"]
        assert [alarm["acknowledged_by"] for alarm in self.gateway.get("alarms")] == ["operator"]

    def cut_the_link(self, can_republish: bool) -> None:
        before = len(self.said("change"))
        # The server sends some of these changes, and they are lost on the way.
        self.link.is_dark = True
        self.raise_count(10)
        self.link.cut()
        self.raise_count(10)
        assert len(self.said("change")) == before
        self.link.is_dark = False
        self.link.listen()
        if not can_republish:
            until(lambda: str(self.count) in self.said("change"), PATIENCE)
            self.lost = {value for value in range(before, before + 10) if str(value) not in self.said("change")}
        self.expect_every_change()
        self.raise_count(3)
        self.expect_every_change()
        self.write(165)

    def restart_the_gateway(self) -> None:
        self.link.refuse()
        self.gateway.process.stop()
        self.plc.tell("set D1 1000")
        self.gateway.start()
        self.link.listen()
        until(lambda: self.said("change")[-1] == "1000", PATIENCE)
        self.write(100)
        before = len(self.said("event"))
        self.write(180)
        until(lambda: f"{ALARM} unacknowledged" in self.said("event")[before:], PATIENCE)
        assert self.ask("history") == "0 170 120 160 165 165 100 180"

    def write(self, value: int) -> None:
        assert self.ask(f"write {value}") == "Good"
        assert self.plc.get("D0") == value
        until(lambda: self.gateway.get("history/plc/setpoint")["samples"][-1]["value"] == value)

    def raise_count(self, times: int) -> None:
        for _ in range(times):
            self.count += 1
            self.plc.tell(f"set D1 {self.count}")
            until(lambda: self.gateway.value("plc/count") == self.count)

    def expect_every_change(self) -> None:
        until(lambda: str(self.count) in self.said("change"), PATIENCE)
        assert self.said("change") == [str(value) for value in range(self.count + 1) if value not in self.lost]

    def ask(self, command: str) -> str:
        before = len(self.said("="))
        print(command, file=self.client.popen.stdin, flush=True)
        return self.wait_for("=", before + 1)[before]

    def wait_for(self, word: str, count: int) -> list[str]:
        until(lambda: len(self.said(word)) >= count, PATIENCE)
        return self.said(word)

    def said(self, word: str) -> list[str]:
        assert self.client.popen.poll() is None, self.client.log
        return re.findall(rf"^{word} (.*)\n", self.client.log, re.MULTILINE)
