"""Browsing, reading, writing and monitoring, with the parameters that clients seldom use."""

import datetime

import pytest
from asyncua import ua

from rig import Gateway, Simulator, free_port, opcua, until
from rig.opcua_requests import Requests, Subscription, node_id

Ids, Attribute = ua.ObjectIds, ua.AttributeIds
TAGS = """
cycle = "20ms"
[devices.plc.tags]
level = { address = "DB1.DBW0", access = "rw", min = 0, max = 200, unit = "%", alarm = { high = 190 } }
"a.text" = { address = "DB1.DBB2", type = "string[8]", access = "rw" }
"a.b.list" = { address = "DB1.DBW12", type = "i16[4]", access = "rw", max = 100 }
"a-1" = { address = "DB1.DBX20.0", access = "wo" }
day = { address = "DB1.DBW22", type = "date", access = "rw", opcua_type = "datetime" }
moment = { address = "DB1.DBB24", type = "dtl", access = "rw", opcua_type = "datetime" }
plain = { address = "DB1.DBB24", type = "dtl" }
"""


def start(rig, model, tags, *commands):
    plc, port = Simulator(rig, model, *commands), free_port()
    config = opcua.open_section(port) + plc.device("plc", tags)
    gateway = Gateway(rig, config)
    gateway.wait_for_state("plc", "online")
    return plc, gateway, Requests(opcua.connect(rig, port)), config


@pytest.fixture
def plant(rig):
    return start(rig, "s7-1500", TAGS, "db 1 40", "set DB1.DBB2 8")


def test_every_node_that_a_walk_finds_is_whole_and_leads_back(plant):
    client = plant[2]
    capabilities = [
        Ids.Server_ServerCapabilities,
        Ids.Server_ServerCapabilities_OperationLimits,
        Ids.HistoryServerCapabilities,
    ]
    seen, waiting = set(), [Ids.ObjectsFolder]
    while waiting:
        parent = waiting.pop()
        for node in client.browse(parent, Ids.HierarchicalReferences):
            kind = client.value(node, Attribute.NodeClass)
            assert node not in seen or isinstance(node, int), node
            if node in seen or (isinstance(node, int) and isinstance(parent, str)):
                continue
            seen.add(node)
            waiting.append(node)
            assert parent in client.browse(node, Ids.HierarchicalReferences, is_forward=False), node
            if kind == ua.NodeClass.Variable:
                asked = [Attribute.DataType, Attribute.ValueRank, Attribute.AccessLevel, Attribute.Historizing]
                assert all(client.read(node, attribute).StatusCode.is_good() for attribute in asked), node
                assert parent not in capabilities or client.value(node) is not None, node
    assert {"plc.a.b.list", "plc.a-1", "plc.level/Alarms/high/AckedState/Id", Ids.Server_ServerStatus_State} <= seen


def test_the_server_object_tells_the_truth(plant):
    client = plant[2]
    assert client.value(Ids.Server_NamespaceArray)[2] == "urn:plcgate:tags"
    assert client.value(Ids.Server_ServerStatus).BuildInfo.ProductName == "plcgate"
    assert (
        client.value(Ids.Server_LocalTime).Offset * 60
        == datetime.datetime.now().astimezone().utcoffset().total_seconds()
    )
    assert client.read(Ids.PublishSubscribe, Attribute.BrowseName).StatusCode.name == "BadNodeIdUnknown"
    assert client.read(Ids.Server_ServerDiagnostics_ServerDiagnosticsSummary).StatusCode.name == "BadOutOfService"
    assert [each.Name for each in client.value(Ids.Range, Attribute.DataTypeDefinition).Fields] == ["Low", "High"]

    level, path = node_id("plc.level"), ua.BrowsePath(node_id(Ids.ObjectsFolder))
    for limit, service, name, operation, more in [
        ("Write", "Write", "NodesToWrite", ua.WriteValue(node_id("plc.none")), {}),
        ("MethodCall", "Call", "MethodsToCall", ua.CallMethodRequest(), {}),
        ("Browse", "Browse", "NodesToBrowse", ua.BrowseDescription(), {}),
        ("TranslateBrowsePathsToNodeIds", "TranslateBrowsePathsToNodeIds", "BrowsePaths", path, {}),
        (
            "HistoryReadData",
            "HistoryRead",
            "NodesToRead",
            ua.HistoryReadValueId(level),
            {"ReleaseContinuationPoints": True},
        ),
    ]:
        most = client.value(getattr(Ids, f"Server_ServerCapabilities_OperationLimits_MaxNodesPer{limit}"))
        assert len(client.send(service, **{name: [operation] * most}, **more).Results) == most
        with pytest.raises(ua.uaerrors.BadTooManyOperations):
            client.send(service, **{name: [operation] * (most + 1)}, **more)
        with pytest.raises(ua.uaerrors.BadNothingToDo):
            client.send(service, **{name: []}, **more)


def test_a_browse_goes_on_page_by_page_and_points_make_way(plant):
    client = plant[2]
    asked = ua.BrowseDescription(node_id("plc"), ua.BrowseDirection.Forward, node_id(Ids.Organizes), True, 0, 63)

    def browse(count):
        return client.send("Browse", RequestedMaxReferencesPerNode=1, NodesToBrowse=[asked] * count).Results

    def go_on(result, release=False):
        points = [result.ContinuationPoint]
        return client.send("BrowseNext", ReleaseContinuationPoints=release, ContinuationPoints=points).Results[0]

    [first] = browse(1)
    second = go_on(first)
    assert [page.References[0].NodeId.Identifier for page in (first, second)] == ["plc.a", "plc/Diagnostics"]
    assert (second.ContinuationPoint, go_on(first).StatusCode.name) == (None, "BadContinuationPointInvalid")
    [old], many = browse(1), browse(1001)
    assert [result.StatusCode.name for result in many[-2:]] == ["Good", "BadNoContinuationPoints"]
    assert [go_on(old).StatusCode.name, go_on(many[0], release=True).StatusCode.name] == [
        "BadContinuationPointInvalid",
        "Good",
    ]
    assert go_on(many[0]).StatusCode.name == "BadContinuationPointInvalid"


def test_a_bad_request_gets_a_fault_and_the_session_goes_on(plant):
    client = plant[2]
    with pytest.raises(ua.uaerrors.BadDecodingError):
        client.read("plc.a.b.list", index_range="2:1")
    with pytest.raises(ua.uaerrors.BadMaxAgeInvalid):
        client.send("Read", MaxAge=-1, NodesToRead=[ua.ReadValueId(node_id("plc.level"), Attribute.Value)])
    assert client.read("plc", Attribute.Value).StatusCode.name == "BadAttributeIdInvalid"
    assert client.read("plc.a-1").StatusCode.name == "BadNotReadable"
    assert client.write(Ids.Server_ServiceLevel, 1) == "BadNotWritable"
    assert client.send("RegisterNodes", NodesToRegister=[node_id("none")]).RegisteredNodeIds == [node_id("none")]


def test_the_first_read_after_a_start_waits_for_the_first_poll(rig):
    plc, port = Simulator(rig, "cp1h", "set D0 7"), free_port()
    gateway = Gateway(rig, opcua.open_section(port))
    client = Requests(opcua.connect(rig, port))
    plc.tell("latency 100")
    gateway.reload(opcua.open_section(port) + plc.device("plc", 'tags.t = { address = "D0" }'))
    assert client.value("plc.t") == 7


@pytest.mark.parametrize(
    ("model", "words", "bits"), [("s7-1500", "DB1.DBD0", "DB1.DBX20.0"), ("cp1h", "D0", "W0.00"), ("fx3u", "D0", "M0")]
)
def test_a_write_with_a_range_changes_only_those_elements(rig, model, words, bits):
    tags = f"""cycle = "20ms"
tags.words = {{ address = "{words}", type = "i32[4]", access = "rw", max = 100 }}
tags.bits = {{ address = "{bits}", type = "bool[32]", access = "rw" }}"""
    plc, gateway, client, _ = start(rig, model, tags, *(["db 1 40"] if model == "s7-1500" else []))
    assert client.write("plc.words", [1, 2, 3, 4]) == "Good"
    assert [client.write("plc.words", [-7, 8], "1:2"), client.write("plc.words", 9, "3")] == ["Good", "Good"]
    assert client.write("plc.bits", [True, False, True, True], "14:17") == "Good"
    assert client.value("plc.words") == [1, -7, 8, 9]
    assert client.read("plc.words", index_range="2:9").Value.Value == [8, 9]
    assert [index for index, bit in enumerate(client.value("plc.bits")) if bit] == [14, 16, 17]
    assert [event.get("first_element") for event in gateway.events("write")] == [None, 1, 3, 14]

    writes = plc.tell("writes")
    for value, index_range, status in [
        ([1, 2], "3:4", "BadIndexRangeNoData"),
        ([1], "0,1", "BadIndexRangeNoData"),
        ([1], "0:1", "BadIndexRangeDataMismatch"),
        ([101], "0", "BadOutOfRange"),
    ]:
        assert client.write("plc.words", value, index_range) == status
    assert plc.tell("writes") == writes


def test_a_part_that_would_touch_other_data_is_refused(rig):
    tags = 'tags.bytes = { address = "D0", type = "u8[4]", access = "rw" }\n'
    tags += 'tags.text = { address = "D2", type = "string[4]", access = "rw" }'
    plc, _, client, _ = start(rig, "cp1h", tags)
    for tag, value, index_range in [("bytes", [1], "0"), ("bytes", [1, 2], "1:2"), ("text", "ab", "0:1")]:
        assert client.write(f"plc.{tag}", value, index_range) == "BadWriteNotSupported"
    assert client.write("plc.bytes", [1, 2], "2:3") == "Good"
    assert (plc.tell("writes"), plc.get("D0"), plc.get("D1")) == ("1", 0, 0x0201)


def test_a_date_is_a_date_time_on_request(plant):
    _, gateway, client, config = plant
    moment = datetime.datetime(2026, 2, 28, 13, 14, 15, 678900, datetime.UTC)
    midnight = moment.replace(hour=0, minute=0, second=0, microsecond=0)
    assert [client.write("plc.moment", moment), client.write("plc.day", midnight)] == ["Good", "Good"]
    assert [client.value(f"plc.{tag}") for tag in ("moment", "day", "plain")] == [
        moment,
        midnight,
        "2026-02-28T13:14:15.678900",
    ]
    assert [client.value(f"plc.{tag}", Attribute.DataType).Identifier for tag in ("day", "plain")] == [
        Ids.DateTime,
        Ids.String,
    ]
    assert [client.write("plc.day", moment), client.write("plc.a.text", moment)] == ["BadOutOfRange", "BadTypeMismatch"]
    assert (
        "does not apply"
        in gateway.reload(config.replace('unit = "%"', 'opcua_type = "datetime"')) + gateway.process.log
    )


def test_items_stay_through_reloads_and_the_server_says_what_has_changed(plant):
    plc, gateway, client, config = plant
    subscription = Subscription(client)
    subscription.monitor("plc.level", queue=1)
    subscription.listen(Ids.Server, ["EventType", "Changes"])
    until(lambda: subscription.get()[-1:] == [0])
    gateway.reload(config.replace('unit = "%"', 'unit = "mm"'))
    gateway.reload(config.replace("level =", "height ="))
    until(lambda: subscription.get()[-1] == "BadNodeIdUnknown")
    [event] = until(lambda: subscription.get(2))
    assert event["EventType"] == node_id(Ids.GeneralModelChangeEventType)
    assert [(change.Affected.Identifier, change.Verb) for change in event["Changes"]] == [
        ("plc.level", 2),
        ("plc.height", 1),
    ]
    plc.tell("set DB1.DBW0 5")
    gateway.reload(config)
    until(lambda: subscription.get()[-1] == 5)


def test_filters_are_checked_and_applied(plant):
    plc, gateway, client, _ = plant
    until(lambda: gateway.value("plc/level") == 0)
    subscription = Subscription(client)

    def deadband(kind, amount):
        return ua.DataChangeFilter(ua.DataChangeTrigger.StatusValue, kind, amount)

    assert subscription.monitor("plc.level", wanted=deadband(ua.DeadbandType.Percent, 10)).StatusCode.is_good()
    count = ua.AggregateFilter(AggregateType=node_id(Ids.AggregateFunction_Maximum2), ProcessingInterval=1)
    assert subscription.monitor("plc.level", wanted=count).FilterResult.RevisedProcessingInterval == 100
    for node, attribute, wanted, status in [
        ("plc.a.b.list", Attribute.Value, deadband(ua.DeadbandType.Percent, 10), "BadDeadbandFilterInvalid"),
        ("plc.level", Attribute.Value, deadband(ua.DeadbandType.Absolute, -1), "BadDeadbandFilterInvalid"),
        ("plc.a.text", Attribute.Value, deadband(ua.DeadbandType.Percent, 1), "BadDeadbandFilterInvalid"),
        ("plc.level", Attribute.DisplayName, deadband(0, 0), "BadFilterNotAllowed"),
        ("plc.a-1", Attribute.Value, None, "BadNotReadable"),
    ]:
        assert subscription.monitor(node, attribute, wanted).StatusCode.name == status
    for value in (20, 21):
        plc.tell(f"set DB1.DBW0 {value}")
        until(lambda: subscription.get(2)[-1:] == [value])
    assert subscription.get(1) == [0, 21]

    ids, handles = client.call(Ids.Server, Ids.Server_GetMonitoredItems, subscription.id).OutputArguments
    assert (len(ids.Value), handles.Value) == (2, [1, 2])
    client.call(Ids.Server, Ids.Server_ResendData, subscription.id).StatusCode.check()
    until(lambda: subscription.get(1) == [0, 21, 21])
