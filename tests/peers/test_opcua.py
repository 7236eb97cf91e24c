import datetime
import signal
import stat
import time

import pytest
from asyncua import ua
from cryptography import x509

from rig import Gateway, Identity, Proxy, Simulator, free_port, opcua, until

TAGS = """
demoted_interval = "300ms"
timeout = "300ms"
cycle = "20ms"
[devices.plc.tags]
setpoint = { address = "D0", access = "rw", min = 0, max = 200, unit = "°C", description = "Target", alarm = { high = 150 } }
constant = { address = "D1" }
"a.b.list" = { address = "D2", type = "u16[3]", access = "rw" }
"a.b" = { address = "D5", scale = 0.1, history = false }
"a.text" = { address = "D6", type = "string[4]", access = "rw" }
bcd = { address = "D9", type = "bcd16" }
"""


@pytest.fixture
def plant(rig):
    plc, port = Simulator(rig, "cp1h", "fill D1 5 1 1"), free_port()
    gateway = Gateway(rig, opcua.open_section(port) + plc.device("plc", TAGS))
    until(lambda: gateway.device("plc")["bad_tags"] == 0)
    return plc, gateway, opcua.connect(rig, port), port


def node(client, name):
    return client.get_node(f"ns=2;s=plc.{name}")


def test_it_is_secure_by_default_and_each_role_has_its_rights(rig):
    plc, port, identity = Simulator(rig, "cp1h"), free_port(), Identity(rig.folder, "scada")
    gateway = Gateway(rig, f'[opcua]\nlisten = "127.0.0.1:{port}"\n' + plc.device("plc", TAGS))
    assert stat.S_IMODE((gateway.folder / "certs/opcua/private/private.pem").stat().st_mode) == 0o600
    with pytest.raises(ua.UaError):
        opcua.connect(rig, port, "operator")
    with pytest.raises(ua.uaerrors.BadCertificateUntrusted):
        opcua.connect(rig, port, "operator", identity)
    thumbprint = gateway.process.wait_for_log(r"plcgate certs -c FILE trust (\w+)")[1]
    assert f"rejected  {thumbprint}" in rig.run("certs", "list", "-c", gateway.path).stdout
    assert rig.run("certs", "-c", gateway.path, "trust", thumbprint[:8]).returncode == 0

    with pytest.raises(ua.UaError):
        opcua.connect(rig, port, None, identity)
    with pytest.raises(ua.uaerrors.BadUserAccessDenied):
        opcua.connect(rig, port, "operator", identity, password="wrong")
    for role, policy, value in [
        ("operator", "Basic256Sha256", 1),
        ("engineer", "Aes128Sha256RsaOaep", 2),
        ("viewer", "Aes256Sha256RsaPss", 3),
    ]:
        setpoint = node(opcua.connect(rig, port, role, identity, policy), "setpoint")
        assert (ua.AccessLevel.CurrentWrite in setpoint.get_user_access_level()) == (role != "viewer")
        if role == "viewer":
            with pytest.raises(ua.uaerrors.BadUserAccessDenied):
                setpoint.write_value(value)
        else:
            setpoint.write_value(value)
        until(lambda: setpoint.read_value() == min(value, 2))
    assert [(event["user"], event["ok"]) for event in gateway.events("write")] == [
        ("operator", True),
        ("engineer", True),
        ("viewer", False),
    ]

    assert gateway.request("PUT", f"certificates/{thumbprint}", {"trusted": False})[0] == 200
    with pytest.raises(ua.UaError):
        opcua.connect(rig, port, "operator", identity)


def test_an_unusable_certificate_folder_stops_the_start(rig):
    (rig.folder / "certs").write_text("a file")
    (rig.folder / "c.toml").write_text(opcua.open_section(free_port()))
    result = rig.run("run", "-c", "c.toml")
    assert (result.returncode, "certificate folder" in result.stderr) == (1, True)


def test_a_client_behind_a_port_map_is_told_the_outside_address(rig):
    inside = free_port()
    outside = Proxy(rig, inside).port
    gateway = Gateway(rig, opcua.open_section(inside, "none") + f'advertise = "edge1.example:{outside}"\n')
    assert "allow_insecure is on" in gateway.process.log
    client = opcua.connect(rig, outside, "viewer", host="localhost")
    endpoints = client.get_endpoints()
    assert {endpoint.EndpointUrl for endpoint in endpoints} == {f"opc.tcp://edge1.example:{outside}/"}
    assert all("None" not in token.SecurityPolicyUri for endpoint in endpoints for token in endpoint.UserIdentityTokens)
    certificate = x509.load_der_x509_certificate(endpoints[0].ServerCertificate)
    names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    assert "edge1.example" in names.get_values_for_type(x509.DNSName)
    assert (certificate.not_valid_after_utc - certificate.not_valid_before_utc).days > 7000


@pytest.mark.parametrize("is_advertised", [False, True])
def test_endpoints_repeat_the_url_of_the_client_exactly(rig, is_advertised):
    port = free_port()
    Gateway(rig, opcua.open_section(port) + f'advertise = "edge1:{port}"\n' * is_advertised)
    client, base = opcua.connect(rig, port), f"opc.tcp://edge1:{port}"

    def told(url):
        asked = client.aio_obj.uaclient.get_endpoints(ua.GetEndpointsParameters(EndpointUrl=url))
        return {endpoint.EndpointUrl for endpoint in client.tloop.post(asked)}

    for url in (base, f"{base}/", f"{base}/UA/Server", f"opc.tcp://EDGE1:{port}"):
        assert told(url) == {url}
    assert told(f"{base}/{'x' * 300}") == {f"{base}/"}


def test_nodes_are_complete(plant):
    plc, _, client, _ = plant

    def names(parent):
        return sorted(child.read_browse_name().Name for child in parent.get_children())

    device = client.nodes.objects.get_child("2:plc")
    assert names(device) == ["_Diagnostics", "a", "bcd", "constant", "setpoint"]
    assert (names(node(client, "a")), names(node(client, "a.b"))) == (["b", "text"], ["list"])
    array = client.nodes.root.get_child(["0:Objects", "2:plc", "2:a", "2:b", "2:list"])
    assert (array.nodeid.Identifier, array.read_value(), array.read_array_dimensions()) == (
        "plc.a.b.list",
        [2, 3, 4],
        [3],
    )
    assert array.get_path(as_string=True)[1:] == ["0:Objects", "2:plc", "2:a", "2:b", "2:list"]
    assert [node(client, name).read_data_type_as_variant_type().name for name in ("setpoint", "a.b", "a.text")] == [
        "Int16",
        "Double",
        "String",
    ]

    setpoint = node(client, "setpoint")
    assert (setpoint.read_description().Text, setpoint.read_type_definition().Identifier) == (
        "Target",
        ua.ObjectIds.AnalogItemType,
    )
    assert setpoint.get_child("0:EURange").read_value() == ua.Range(0, 200)
    assert setpoint.get_child("0:EngineeringUnits").read_value().DisplayName.Text == "°C"
    assert abs(datetime.datetime.now(datetime.UTC) - setpoint.read_data_value().SourceTimestamp).total_seconds() < 300
    diagnostics = device.get_child("2:_Diagnostics")
    until(
        lambda: (
            diagnostics.get_child("2:Answered").read_value() > 0
            and diagnostics.get_child("2:Mode").read_value() == "RUN"
        )
    )

    plc.tell("set D9 0xA")
    until(lambda: node(client, "bcd").read_data_value(False).StatusCode.name == "BadDataEncodingInvalid")
    assert node(client, "nothing").read_data_value(False).StatusCode.name == "BadNodeIdUnknown"


def test_writes_are_checked_and_return_the_answer_of_the_plc(plant):
    plc, gateway, client, _ = plant
    for name, value, error in [
        ("constant", 1, ua.uaerrors.BadNotWritable),
        ("setpoint", "5", ua.uaerrors.BadTypeMismatch),
        ("setpoint", 1.5, ua.uaerrors.BadTypeMismatch),
        ("setpoint", 201, ua.uaerrors.BadOutOfRange),
        ("a.b.list", [1, 2], ua.uaerrors.BadTypeMismatch),
    ]:
        with pytest.raises(error):
            node(client, name).write_value(value)
    assert plc.tell("writes") == "0"
    node(client, "a.b.list").write_value([7, 8, 9])
    node(client, "a.text").write_value("ab")
    assert [plc.get(f"D{word}") for word in (2, 4, 6)] == [7, 9, 0x6162]
    plc.tell("silent on")
    gateway.wait_for_state("plc", "offline")
    with pytest.raises(ua.uaerrors.BadNoCommunication):
        node(client, "setpoint").write_value(5)


@pytest.mark.parametrize("sampling", ["as created", "modified", "-1"])
def test_the_last_value_arrives_with_its_own_time_and_a_plain_status(plant, sampling):
    plc, gateway, client, _ = plant
    recorder = opcua.Recorder()
    subscription = client.create_subscription(400, recorder)
    handle = subscription.subscribe_data_change(
        node(client, "setpoint"), sampling_interval=-1 if sampling == "-1" else 400
    )
    if sampling == "modified":
        client.tloop.post(subscription.aio_obj.modify_monitored_item(handle, 400, 1))
    for trial in range(8):
        for value in range(3 * trial + 1, 3 * trial + 4):
            plc.tell(f"set D0 {value}")
            time.sleep(0.05)
        until(lambda: recorder.last("plc.setpoint") == (value, "Good"), seconds=5)
        time.sleep(0.05 * trial)
    stored = {
        sample["value"]: datetime.datetime.fromisoformat(sample["ts"])
        for sample in gateway.get("history/plc/setpoint")["samples"]
    }
    for _, data in recorder.changes:
        assert data.StatusCode.value == 0
        assert data.SourceTimestamp == stored[data.Value.Value]


def test_a_constant_tag_goes_bad_with_its_plc_and_alarms_come_as_events(plant):
    plc, _, client, _ = plant
    recorder = opcua.Recorder()
    subscription = client.create_subscription(50, recorder)
    subscription.subscribe_data_change([node(client, "constant"), client.get_node("ns=2;s=plc/Diagnostics/State")])
    subscription.subscribe_events()
    plc.tell("set D0 160")
    event = until(lambda: recorder.events)[0]
    assert (event.SourceName, event.Message.Text, event.Severity) == ("plc.setpoint", "setpoint is above 150 °C", 500)

    assert recorder.last("plc.constant") == (1, "Good")
    plc.tell("silent on")
    until(lambda: recorder.last("plc.constant") == (None, "BadNoCommunication"))
    plc.stop()
    until(lambda: recorder.last("plc.constant") == (None, "BadNotConnected"))
    until(lambda: recorder.last("plc/Diagnostics/State") == ("offline", "Good"))


def test_history_is_read_back_after_a_restart(rig, plant):
    plc, gateway, _, port = plant
    for value in range(1, 8):
        plc.tell(f"set D0 {value}")
        until(lambda: gateway.value("plc/setpoint") == value)
    times = [datetime.datetime.fromisoformat(sample["ts"]) for sample in gateway.get("history/plc/setpoint")["samples"]]
    time.sleep(2)
    gateway.process.stop(signal.SIGKILL)
    gateway.start()
    client, hour, tick = opcua.connect(rig, port), datetime.timedelta(hours=1), datetime.timedelta(microseconds=500)

    def pages(start, end, count=0, bounds=False, name="setpoint"):
        never = ua.get_win_epoch()
        details = ua.ReadRawModifiedDetails(
            IsReadModified=False,
            StartTime=start or never,
            EndTime=end or never,
            NumValuesPerNode=count,
            ReturnBounds=bounds,
        )
        found, point = [], None
        while point or not found:
            result = client.tloop.post(node(client, name).aio_obj.history_read(details, point))
            result.StatusCode.check()
            found.append(
                [
                    data.Value.Value if data.StatusCode.is_good() else data.StatusCode.name
                    for data in result.HistoryData.DataValues
                ]
            )
            point = result.ContinuationPoint
        return found

    assert pages(times[1], times[6], 2) == [[1, 2], [3, 4], [5]]
    assert pages(times[6], times[1], 3) == [[6, 5, 4], [3, 2]]
    assert pages(times[2] + tick, times[4] + tick, bounds=True) == [[2, 3, 4, 5]]
    assert pages(times[4] + tick, times[2] + tick, bounds=True) == [[5, 4, 3, 2]]
    assert pages(times[0] - hour, times[1], 1, bounds=True) == [["BadBoundNotFound"], [0], [1]]
    assert (pages(None, times[5], 2), pages(times[5], None, 2), pages(times[3], times[3])) == (
        [[5, 4]],
        [[5, 6]],
        [[3]],
    )
    with pytest.raises(ua.uaerrors.BadHistoryOperationUnsupported):
        pages(times[0], times[1], name="a.b")


def test_one_client_browses_reads_and_subscribes_to_100_000_tags(rig):
    count, port = 100_000, free_port()
    plc = Simulator(rig, "s7-1500", f"db 1 {2 * count}", f"fill DB1.DBW0 {count} 0 1")
    (rig.folder / "big.csv").write_text(
        "name,address,type\n" + "".join(f"t{index},DB1.DBW{2 * index},u16\n" for index in range(count))
    )
    gateway = Gateway(
        rig, opcua.open_section(port) + plc.device("plc", 'cycle = "2s"\ntimeout = "20s"\ntags_file = "../big.csv"')
    )
    until(lambda: gateway.device("plc")["bad_tags"] == 0)
    client, recorder = opcua.connect(rig, port), opcua.Recorder()
    assert len(client.get_node("ns=2;s=plc").get_children_descriptions()) == count + 1
    nodes = [node(client, f"t{index}") for index in range(count)]
    assert client.read_values(nodes) == [index % 65536 for index in range(count)]
    client.create_subscription(200, recorder).subscribe_data_change(nodes)
    until(lambda: len(recorder.changes) == count, seconds=120)
