"""Memory that a reload or an upload has taken is given back."""

from rig import Gateway, until

MIB = 1024


def device(name, count, keys=""):
    tags = "".join(f'tags.t{n} = {{ address = "D{n % 30_000}" }}\n' for n in range(count))
    return f'[devices.{name}]\nmodel = "cj2"\nconnect = "./{name}"\n{keys}\n{tags}'


def heap(gateway):
    return gateway.process.figure("status", "RssAnon")


def test_a_reload_keeps_no_second_copy_of_an_unchanged_device(rig):
    large = device("large", 60_000)
    gateway = Gateway(rig, large + device("small", 1))
    # While it is read, the config takes 30 MiB more. A second copy of the tags would take 7 MiB.
    until(lambda: heap(gateway) < gateway.process.figure("status", "VmHWM") - 30 * MIB)
    before = heap(gateway)
    for count in (2, 3):
        assert "was reloaded" in gateway.reload(large + device("small", count))
    until(lambda: heap(gateway) < before + 3 * MIB)


def test_a_rejected_upload_leaves_nothing_behind(rig):
    gateway = Gateway(rig, device("plc", 1))
    gateway.get("devices")
    before = heap(gateway)
    rows = "".join(f"a_name_of_some_length_{n},D{n % 30_000},Text {n}\n" for n in range(60_000))
    upload = f"name,address,description\n{rows}t0,D1,\n".encode()
    assert gateway.request("PUT", "config/devices/plc/tag-file", upload)[0] == 400
    until(lambda: heap(gateway) < before + 3 * MIB)
