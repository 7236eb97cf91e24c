"""The binary on troubled lines: what every service shows, and what a signal does to a write."""

import contextlib
import json
import select
import signal
import socket
import threading
import time

import pytest
from asyncua import ua

from rig import BINARY, Broker, Gateway, Process, Simulator, Subscriber, free_port, opcua, until

ARRAY = 'cycle = "1h"\ntags.recipe = { address = "DM0", type = "u16[600]", access = "wo" }\n'


class SerialServer:
    """Takes one client at a time. For `pause` seconds after each, it refuses the next, hangs up on it or queues it."""

    def __init__(self, rig, plc, pause, how):
        self.port, self.plc, self.pause, self.how = free_port(), plc, pause, how
        self.listener = socket.create_server(("127.0.0.1", self.port))
        self.is_closed = False
        threading.Thread(target=self.serve, daemon=True).start()
        rig.callback(self.close)

    def close(self):
        self.is_closed = True
        with contextlib.suppress(OSError):
            self.listener.shutdown(socket.SHUT_RDWR)
        self.listener.close()

    def serve(self):
        ready = 0
        with contextlib.suppress(OSError):
            while not self.is_closed:
                with self.listener.accept()[0] as client:
                    if time.monotonic() < ready:
                        continue
                    if self.how == "refuse":
                        self.listener.close()
                    self.pass_on(client)
                ready = time.monotonic() + self.pause
                if self.how == "queue":
                    time.sleep(self.pause)
                if self.how == "refuse":
                    time.sleep(self.pause)
                    self.listener = socket.create_server(("127.0.0.1", self.port))

    def pass_on(self, client):
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", self.plc.port)) as plc:
            while True:
                source = select.select([client, plc], [], [])[0][0]
                if not (data := source.recv(4096)):
                    return
                (plc if source is client else client).sendall(data)


@pytest.mark.parametrize("how", ["refuse", "hang up"])
def test_probe_outlasts_a_serial_server_that_needs_a_pause(rig, how):
    plc = Simulator(rig, "c200h", flags=["--station", "2"])
    server = SerialServer(rig, plc, 0.7, how)
    result = rig.run("probe", "--connect", f"tcp://127.0.0.1:{server.port}", "--timeout", "200ms")
    assert 'model = "c200h"' in result.stdout, result.stderr
    assert "station = 2" in result.stdout


class ServerThatStaysInAFrame(SerialServer):
    """Passes nothing more on, once a connection has carried bytes that do not begin a frame of its PLC."""

    def __init__(self, first_bytes, *arguments):
        self.first_bytes = first_bytes
        super().__init__(*arguments)

    def pass_on(self, client):
        with contextlib.suppress(OSError):
            if client.recv(1, socket.MSG_PEEK) in self.first_bytes:
                return super().pass_on(client)
            while client.recv(4096):
                pass


@pytest.mark.parametrize("how", ["refuse", "hang up"])
@pytest.mark.parametrize(("model", "first_bytes"), [("fx3u", b"\x02\x05"), ("c200h", b"@")])
def test_probe_finds_a_plc_that_another_protocol_has_left_in_a_frame(rig, model, first_bytes, how):
    server = ServerThatStaysInAFrame(first_bytes, rig, Simulator(rig, model), 0.1, how)
    result = rig.run("probe", "--connect", f"tcp://127.0.0.1:{server.port}", "--timeout", "200ms")
    assert f'model = "{model}"' in result.stdout, result.stderr


def test_probe_finds_a_plc_behind_a_server_that_lets_the_next_client_wait(rig):
    server = SerialServer(rig, Simulator(rig, "fx3u"), 2, "queue")
    result = rig.run("probe", "--connect", f"tcp://127.0.0.1:{server.port}", "--timeout", "200ms")
    assert 'model = "fx3u"' in result.stdout, result.stderr


def test_probe_tries_only_the_family_that_is_named(rig):
    plc = Simulator(rig, "fx2n", pty="tty")
    result = rig.run("probe", "--connect", plc.connect, "--family", "fx", "--timeout", "1s")
    assert 'model = "fx2n"' in result.stdout
    assert "Host Link" not in result.stderr


def test_the_commands_refuse_a_wrong_model_unless_told_to_trust_it(rig):
    plc = Simulator(rig, "fx3u", "set D10 5")
    device = ["--model", "fx2n", "--connect", plc.connect]
    for command in (["read", *device, "M10"], ["write", *device, "M10", "1"]):
        result = rig.run(*command)
        assert (result.returncode, result.stdout) == (1, "")
        assert 'set model = "fx3u"' in result.stderr
    assert plc.tell("writes") == "0"
    result = rig.run("read", *device, "--option", "check_identity=false", "--trace", "D10")
    assert result.stdout == "5\n"
    assert "<STX>E00401402" in result.stderr


def test_sigterm_waits_for_a_write_that_has_begun(rig):
    plc, broker = Simulator(rig, "cpm2a", "mode monitor", flags=["--baud", 4800]), Broker(rig)
    subscriber = Subscriber(rig, broker.port)
    gateway = Gateway(rig, broker.section("allow_writes = true") + plc.device("plc", 'serial = "4800 7E2"\n' + ARRAY))
    until(lambda: subscriber.last("devices/plc").get("state") == "online")
    subscriber.publish("plcgate/t/set/plc/recipe", json.dumps([7] * 600))
    until(lambda: plc.get("DM0") == 7)
    assert plc.get("DM599") == 0
    assert gateway.process.stop() == 0
    assert plc.get("DM599") == 7
    assert until(lambda: subscriber.last("result/plc/recipe")) == {"ok": True}


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGHUP])
def test_ctrl_c_or_a_closed_terminal_does_not_leave_half_a_value(rig, how):
    plc = Simulator(rig, "cpm2a", "mode monitor", flags=["--baud", 9600])
    device = ["--model", "cpm2a", "--connect", plc.connect]
    command = Process(rig, [BINARY, "write", *device, "DM0:u16[400]", json.dumps([7] * 400)])
    until(lambda: plc.get("DM0") == 7)
    assert command.stop(how) == 0
    assert plc.get("DM399") == 7


def test_after_a_confirmed_write_no_service_shows_the_old_value(rig):
    plc, broker, port = Simulator(rig, "cpm2a", "mode monitor", flags=["--baud", 9600]), Broker(rig), free_port()
    subscriber = Subscriber(rig, broker.port)
    tags = 'cycle = "1h"\ntags.n = { address = "DM0", access = "rw", deadband = 100 }'
    gateway = Gateway(rig, broker.section("allow_writes = true") + opcua.open_section(port) + plc.device("plc", tags))
    node = opcua.connect(rig, port).get_node("ns=2;s=plc.n")
    until(lambda: subscriber.last("tags/plc/n").get("quality") == "good")
    for value in range(1, 30, 3):
        assert gateway.request("PUT", "tags/plc/n", value)[0] == 200
        assert (gateway.value("plc/n"), node.read_value()) == (value, value)
        node.write_value(ua.DataValue(ua.Variant(value + 1, ua.VariantType.Int16)))
        assert (node.read_value(), gateway.value("plc/n")) == (value + 1, value + 1)
        assert subscriber.command("plc/n", str(value + 2)) == {"ok": True}
        assert subscriber.last("tags/plc/n")["value"] == value + 2
