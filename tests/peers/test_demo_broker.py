"""The demo's own broker, against paho and Mosquitto's clients."""

import socket
import subprocess

import pytest

from rig import BINARY, Process, Subscriber, free_port, until


@pytest.fixture
def port(rig):
    mqtt = free_port()
    addresses = {"--mqtt": mqtt, "--http": free_port(), "--opcua": free_port()}
    flags = [word for flag, port in addresses.items() for word in (flag, f"127.0.0.1:{port}")]
    Process(rig, [BINARY, "demo", *flags]).wait_for_log("has started")
    return mqtt


def connect_with_will(rig, port):
    """As the client "a", whose retained will is "gone" on the topic "w"."""
    client = rig.enter_context(socket.create_connection(("127.0.0.1", port), timeout=20))
    client.sendall(b"\x10\x16\0\4MQTT\4\x26\0\0\0\1a\0\1w\0\4gone")
    assert client.recv(4, socket.MSG_WAITALL) == b"\x20\2\0\0"
    return client


def test_messages_reach_the_filters_that_match_and_are_retained(rig, port):
    listeners = {topic: Subscriber(rig, port, topic) for topic in ("炉/+", "炉/#", "+/a/b")}
    for qos, topic in enumerate(["炉", "炉/a", "炉/a/b"]):
        command = ["mosquitto_pub", "-h", "127.0.0.1", "-p", str(port), "-q", str(qos), "-r", "-t", topic, "-m", "x"]
        subprocess.run(command, check=True, timeout=20)
    expected = {"炉/+": ["炉/a"], "炉/#": ["炉", "炉/a", "炉/a/b"], "+/a/b": ["炉/a/b"]}
    until(lambda: {name: sorted(m.topic for m in it.messages) for name, it in listeners.items()} == expected)
    assert not any(message.retain for message in listeners["炉/#"].messages)

    listeners["炉/+"].publish("炉/a", "", retain=True)
    late = Subscriber(rig, port, "炉/#")
    late.publish("炉/end", "x")
    until(lambda: late.payloads("end"))
    assert [(m.topic, m.retain) for m in late.messages] == [("炉", 1), ("炉/a/b", 1), ("炉/end", 0)]


def test_a_will_is_sent_on_a_takeover_or_a_cut_but_not_on_a_goodbye(rig, port):
    listener = Subscriber(rig, port, "w")
    first = connect_with_will(rig, port)
    second = connect_with_will(rig, port)
    assert first.recv(1) == b""
    second.sendall(b"\xe0\0")
    assert second.recv(1) == b""
    listener.publish("w", "mark")
    connect_with_will(rig, port).close()
    until(lambda: listener.payloads("w") == ["gone", "mark", "gone"])


def test_mqtt_5_is_refused_and_a_client_that_reads_nothing_is_dropped(rig, port):
    command = ["mosquitto_pub", "-h", "127.0.0.1", "-p", str(port), "-V", "5", "-t", "a", "-m", "x"]
    assert "protocol version" in subprocess.run(command, capture_output=True, text=True, timeout=20).stderr.lower()
    listener = Subscriber(rig, port, "w")
    stalled = connect_with_will(rig, port)
    stalled.sendall(b"\x82\6\0\1\0\1f\0")
    assert stalled.recv(5, socket.MSG_WAITALL) == b"\x90\3\0\1\0"
    for _ in range(50):
        listener.publish("f", bytes(500_000))
    until(lambda: listener.payloads("w") == ["gone"])


def test_what_mqtt_forbids_ends_the_connection(port):
    login, accepted = b"\x10\x0d\0\4MQTT\4\2\0\0\0\1a", b"\x20\2\0\0"
    for packets, answer in [
        (b"\xc0\0", b""),
        (b"\x10\x0c\0\4MQTT\4\0\0\0\0\0", b"\x20\2\0\2"),
        (b"\x10\x13\0\4MQTT\4\6\0\0\0\1a\0\1#\0\1x", b""),
        (login + b"\x32\5\0\0\0\1x", accepted),
        (login + b"\x32\6\0\1t\0\1x\xe0\0", accepted + b"\x40\2\0\1"),
    ]:
        with socket.create_connection(("127.0.0.1", port), timeout=20) as client:
            client.sendall(packets)
            assert client.recv(100, socket.MSG_WAITALL) + client.recv(100) + client.recv(100) == answer, packets
