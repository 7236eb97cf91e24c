"""Numbers keep every digit on each way in and out, and addresses mean one piece of memory."""

import struct
import subprocess

import pysparkplug as spb
import pytest
from asyncua import ua

from rig import BINARY, Broker, Gateway, Simulator, Snap7, Subscriber, free_port, opcua, until

TAGS = """
cycle = "20ms"
tags.signed = { address = "DB1.DBB0", type = "i64", access = "rw", min = -9007199254740999 }
tags.unsigned = { address = "DB1.DBB8", type = "u64", access = "rw" }
tags.double = { address = "DB1.DBB16", type = "f64", access = "rw" }
tags.real = { address = "DB1.DBD24", type = "f32", access = "rw", min = 0.7, max = 1.1 }
tags.scaled = { address = "DB1.DBD28", type = "f32", access = "rw", scale = 10 }
tags.code = { address = "DB1.DBB32", type = "chars[4]", access = "rw" }
"""
LAYOUT = ">qQdff4s"
NAMES = ("signed", "unsigned", "double", "real", "scaled", "code")
VALUES = (-9007199254740999, 18446744073709551613, 956.0342718892493, 0.7, 23.4, "AB")
MEMORY = struct.pack(LAYOUT, *VALUES[:4], 2.34, b"AB")
# What a binary protocol carries for the REAL 0.7.
BINARY_VALUES = (*VALUES[:3], struct.unpack(LAYOUT, MEMORY)[3], *VALUES[4:])


def command(plc, verb, *arguments):
    device = ["--model", getattr(plc, "model", "s7-1500"), "--connect", f"tcp://127.0.0.1:{plc.port}"]
    return subprocess.run([BINARY, verb, *device, *arguments], capture_output=True, text=True, check=False)


def test_numbers_are_exact_over_http_mqtt_opcua_and_in_history(rig):
    plc, broker, port = Snap7(rig), Broker(rig), free_port()
    subscriber = Subscriber(rig, broker.port)
    gateway = Gateway(rig, opcua.open_section(port) + broker.section("allow_writes = true") + plc.device("plc", TAGS))
    client = opcua.connect(rig, port)
    until(lambda: subscriber.last("tags/plc/code").get("quality") == "good")

    def over_http(name, value):
        assert gateway.request("PUT", f"tags/plc/{name}", value)[0] == 200

    def over_mqtt(name, value):
        assert subscriber.command(f"plc/{name}", repr(value).replace("'", '"')) == {"ok": True}

    def over_opcua(name, value):
        node = client.get_node(f"ns=2;s=plc.{name}")
        node.write_value(ua.DataValue(ua.Variant(value, node.read_data_type_as_variant_type())))

    for write in (over_http, over_mqtt, over_opcua):
        plc.put(0, bytes(len(MEMORY)))
        for name, value in zip(NAMES, VALUES, strict=True):
            write(name, value)
        assert plc.db[: len(MEMORY)] == MEMORY, write.__name__
    until(lambda: tuple(event["value"] for event in gateway.events("write")) == VALUES * 3)

    for name, value, binary in zip(NAMES, VALUES, BINARY_VALUES, strict=True):
        until(lambda: gateway.value(f"plc/{name}") == value)
        until(lambda: subscriber.last(f"tags/plc/{name}").get("value") == value)
        until(lambda: client.get_node(f"ns=2;s=plc.{name}").read_value() == binary)
        until(lambda: value in [sample["value"] for sample in gateway.get(f"history/plc/{name}")["samples"]])
        assert f",{value},good" in gateway.get(f"history/plc/{name}?format=csv")
    assert gateway.get("tags?search=signed")[0]["min"] == VALUES[0]
    assert gateway.request("PUT", "tags/plc/signed", VALUES[0] - 1)[0] == 400


def test_numbers_are_exact_over_sparkplug(rig):
    plc, broker = Snap7(rig), Broker(rig)
    host = Subscriber(rig, broker.port)
    plc.put(0, MEMORY)
    Gateway(rig, broker.section('format = "sparkplug"\nallow_writes = true') + plc.device("plc", TAGS))
    raw = until(lambda: [message for message in host.messages[:] if "DBIRTH" in message.topic])[0]
    metrics = spb.Message.from_mqtt_message(raw).payload.metrics
    assert {metric.name: metric.value for metric in metrics} == dict(zip(NAMES, BINARY_VALUES, strict=True))

    plc.put(0, bytes(len(MEMORY)))
    orders = [spb.Metric(None, metric.name, metric.datatype, value=metric.value) for metric in metrics]
    payload = spb.DCmd(timestamp=spb.get_current_timestamp(), metrics=orders)
    host.publish("spBv1.0/plcgate/DCMD/t/plc", payload.encode(include_dtypes=True))
    until(lambda: plc.db[: len(MEMORY)] == MEMORY)


def test_numbers_are_exact_on_the_command_line(rig):
    plc = Snap7(rig)
    addresses = ("DB1.DBB0:i64", "DB1.DBB8:u64", "DB1.DBB16:f64", "DB1.DBD24:f32")
    for address, value in zip(addresses, VALUES, strict=False):
        assert command(plc, "write", address, str(value)).returncode == 0
    assert plc.db[:28] == MEMORY[:28]
    assert command(plc, "read", *addresses).stdout.split() == [str(value) for value in VALUES[:4]]


@pytest.mark.parametrize(
    ("model", "address", "memory", "advice"),
    [
        ("cqm1", "IR00100", "IR100", "IR1.00 for the bit, or IR100 for the word"),
        ("s7-300", "DB1.DBW460:f64", "DB1.DBW460", "write the address as DB1.DBB460"),
    ],
)
def test_a_write_to_a_spelling_with_two_readings_changes_nothing(rig, model, address, memory, advice):
    plc = Simulator(rig, model, f"set {memory} 7")
    result = command(plc, "write", address, "1")
    assert result.returncode == 2
    assert advice in result.stderr
    assert plc.get(memory) == 7


def test_an_s7_200_is_asked_for_its_analogue_values_in_words(rig):
    plc = Simulator(rig, "s7-200-smart", "set AIW16 1234")
    assert command(plc, "write", "AQW2", "567").returncode == 0
    assert command(plc, "read", "AIW16", "AQW2").stdout.split() == ["1234", "567"]
