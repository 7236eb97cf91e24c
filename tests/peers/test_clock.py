"""The wall clock is set, while the gateway runs and between two runs. libfaketime moves it."""

import time

from cryptography import x509

from rig import Broker, Gateway, Simulator, Subscriber, free_port, until
from rig.clock import Clock

TAGS = 'cycle = "10ms"\ntags.n = { address = "DB1.DBW0", type = "u16" }'


def test_a_boot_in_1970_is_reported_and_a_steady_tag_gets_the_new_time(rig):
    plc, broker = Simulator(rig, "s7-1500", "set DB1.DBW0 42"), Broker(rig)
    subscriber = Subscriber(rig, broker.port)
    clock = Clock(rig, f"-{int(time.time()) - 3600}")
    gateway = Gateway(rig, broker.section() + plc.device("plc", TAGS), command=clock.command)
    assert until(lambda: subscriber.payloads("tags/plc/n"))[0]["ts"].startswith("1970")

    clock.set("+0")
    until(lambda: subscriber.last("tags/plc/n")["ts"] > "2020")
    assert subscriber.last("tags/plc/n")["value"] == 42
    (event,) = [event for event in subscriber.payloads("events") if event["kind"] == "clock"]
    assert "set forward" in event["message"]
    assert event["step_ms"] > 50 * 365 * 86_400_000
    assert gateway.get("trend/plc/n")["points"][-1][1] == 42
    assert gateway.get("status")["started"] > "2020"


def test_a_clock_that_is_set_between_runs_drops_nothing(rig):
    plc = Simulator(rig, "s7-1500", "fill DB1.DBW2 400 1000 7", "ramp DB1.DBW0 401 10")
    clock = Clock(rig, "-60d")
    config = f'[history]\nmax_size = "4MiB"\n[mqtt]\nurl = "mqtt://127.0.0.1:{free_port()}"\n'
    bulk = '\ntags.bulk = { address = "DB1.DBW2", type = "u16[400]" }'
    gateway = Gateway(rig, config + plc.device("plc", TAGS + bulk), command=clock.command)
    # Only segments expire, and this is more than one.
    until(lambda: gateway.get("status")["history"]["stored_bytes"] > 200_000, seconds=60)
    before = gateway.get("history/plc/n")["samples"]
    for offset in ("+0", "-30d"):
        gateway.process.stop()
        clock.set(offset)
        gateway.start()
        assert gateway.get("history/plc/n")["samples"][: len(before)] == before
    assert gateway.get("losses") == {"total": 0, "losses": []}
    (event,) = gateway.events("clock")
    assert "30.0 days behind" in event["message"]


def test_a_certificate_that_is_made_in_1970_has_not_expired_once_the_clock_is_set(rig):
    clock = Clock(rig, f"-{int(time.time()) - 3600}")
    gateway = Gateway(rig, f'[opcua]\nlisten = "127.0.0.1:{free_port()}"\n', command=clock.command)
    certificate = x509.load_der_x509_certificate((gateway.folder / "certs/opcua/own/cert.der").read_bytes())
    assert (certificate.not_valid_before_utc.year, certificate.not_valid_after_utc.year) == (1970, 2055)
