"""Alarms as OPC UA conditions."""

import datetime

import pytest
from asyncua import ua

from rig import Gateway, Simulator, free_port, opcua, until
from rig.opcua_requests import Requests, Subscription, event_filter, field, node_id

Ids = ua.ObjectIds
SERVER, CONDITION_TYPE = Ids.Server, Ids.ConditionType
ACKNOWLEDGE, COMMENT = Ids.AcknowledgeableConditionType_Acknowledge, Ids.ConditionType_AddComment
HIGH = "plc.heat/Alarms/high"
STATE = ["ActiveState/Id", "AckedState/Id", "Retain"]
FIELDS = [*STATE, "EventId", "EventType", "ConditionId", "SourceName", "Message", "Severity", "Comment", "ClientUserId"]
TAGS = """
timeout = "300ms"
cycle = "20ms"
demoted_interval = "300ms"
offline_alarm = { delay = "0s" }
tags.heat = { address = "D0", alarm = { high = 90, high_high = 200 } }
tags.guard = { address = "D1.00", alarm = { when = true, severity = 900, message = "门开了" } }
"""


class Plant:
    def __init__(self, rig):
        self.rig, self.plc, self.port = rig, Simulator(rig, "cp1h"), free_port()
        self.config = opcua.open_section(self.port, "read") + self.plc.device("plc", TAGS)
        self.gateway = Gateway(rig, self.config)
        self.gateway.wait_for_state("plc", "online")
        self.connect()

    def connect(self):
        self.operator = Requests(opcua.connect(self.rig, self.port, "operator"))
        self.subscription = Subscription(self.operator)
        self.subscription.listen(SERVER, FIELDS)
        self.count = 0

    def next_event(self):
        self.count += 1
        return until(lambda: self.subscription.get()[self.count - 1 :])[0]

    def set(self, command):
        self.plc.tell(f"set {command}")
        return self.next_event()

    def respond(self, event, method=ACKNOWLEDGE, comment="", client=None):
        arguments = (event["EventId"], ua.LocalizedText(comment))
        return (client or self.operator).call(event["ConditionId"].Identifier, method, *arguments).StatusCode.name

    def refresh(self):
        self.operator.call(CONDITION_TYPE, Ids.ConditionType_ConditionRefresh, self.subscription.id).StatusCode.check()
        assert self.next_event()["EventType"] == node_id(Ids.RefreshStartEventType)
        found = []
        while (event := self.next_event())["EventType"] != node_id(Ids.RefreshEndEventType):
            found.append(event)
        return found


@pytest.fixture
def plant(rig):
    return Plant(rig)


def state(event):
    return [event[name] for name in STATE]


def test_an_operator_acknowledges_and_the_console_follows(plant):
    raised = plant.set("D0 95")
    assert (raised["ConditionId"], raised["EventType"]) == (node_id(HIGH), node_id(Ids.ExclusiveLevelAlarmType))
    assert state(raised) == [True, False, True]
    viewer = Requests(opcua.connect(plant.rig, plant.port, "viewer"))
    assert plant.respond(raised, client=viewer) == "BadUserAccessDenied"
    assert [each.value(ACKNOWLEDGE, ua.AttributeIds.UserExecutable) for each in (viewer, plant.operator)] == [
        False,
        True,
    ]
    assert plant.respond(raised | {"EventId": b"other"}) == "BadEventIdUnknown"
    assert plant.respond(raised, COMMENT, "x" * 1025) == "BadEncodingLimitsExceeded"

    assert plant.respond(raised, COMMENT, "正在检查") == "Good"
    commented = plant.next_event()
    assert (state(commented), commented["Comment"].Text) == ([True, False, True], "正在检查")
    assert plant.respond(commented, comment="seen") == "Good"
    acknowledged = plant.next_event()
    assert (state(acknowledged), acknowledged["ClientUserId"]) == ([True, True, True], "operator")
    [listed] = plant.gateway.get("alarms")
    assert (listed["acknowledged_by"], listed["comment"]) == ("operator", {"user": "operator", "text": "seen"})
    assert plant.respond(raised) == "BadConditionBranchAlreadyAcked"

    cleared = plant.set("D0 0")
    assert state(cleared) == [False, True, False]
    assert len({event["EventId"] for event in (raised, commented, acknowledged, cleared)}) == 4
    assert plant.refresh() == []
    assert plant.operator.call(HIGH, Ids.ConditionType_Disable).StatusCode.name == "BadNotExecutable"


def test_an_acknowledgement_in_the_console_shows_here(plant):
    raised = plant.set("D1 1")
    assert (raised["ConditionId"], raised["EventType"]) == (
        node_id("plc.guard/Alarms/when"),
        node_id(Ids.OffNormalAlarmType),
    )
    assert (raised["Message"].Text, raised["Severity"]) == ("门开了", 900)
    assert state(plant.set("D1 0")) == [False, False, True]
    alarm = {"device": "plc", "tag": "guard", "level": "boolean"}
    assert plant.gateway.request("POST", "alarms/acknowledge", alarm)[0] == 200
    last = plant.next_event()
    assert (state(last), last["ClientUserId"]) == ([False, True, False], "engineer")


def test_an_event_id_lasts_through_a_restart_but_not_past_the_next_raise(plant):
    first = plant.set("D0 95")
    plant.set("D0 0")
    second = plant.set("D0 95")
    assert plant.respond(first) == "BadEventIdUnknown"
    assert plant.refresh() == [second]
    plant.gateway.process.stop()
    plant.gateway.start()
    plant.connect()
    assert [event for event in plant.refresh() if event["SourceName"] == "plc.heat"] == [second]
    assert plant.respond(second) == "Good"


def test_an_alarm_that_is_taken_out_of_the_config_is_no_longer_retained(plant):
    plant.set("D0 95")
    plant.gateway.reload(plant.config.replace("high = 90, ", ""))
    events = [plant.next_event() for _ in range(2)]
    assert [event["Retain"] for event in events if event["ConditionId"] == node_id(HIGH)] == [False]


def test_filters_choose_events_and_one_for_the_base_type_still_gets_alarms(plant):
    def element(operator, *operands):
        return ua.ContentFilterElement(getattr(ua.FilterOperator, operator), list(operands))

    def literal(value):
        return ua.LiteralOperand(ua.Variant(value))

    subscription = Subscription(Requests(opcua.connect(plant.rig, plant.port)))
    released = ["SourceName", "SourceNode", "Message", "Severity", "Nothing"]
    subscription.listen("plc", released, element("Equals", field("EventType"), literal(node_id(Ids.BaseEventType))))
    subscription.listen(
        SERVER,
        ["HighHighLimit", "LimitState/CurrentState"],
        element("And", ua.ElementOperand(1), ua.ElementOperand(2)),
        element("OfType", literal(node_id(Ids.LimitAlarmType))),
        element("GreaterThan", field("Severity"), literal(500)),
    )
    circular = subscription.listen(SERVER, ["Message"], element("Not", ua.ElementOperand(0)))
    assert circular.StatusCode.name == "BadEventFilterInvalid"
    assert circular.FilterResult.WhereClauseResult.ElementResults[0].StatusCode.name == "BadFilterOperandInvalid"
    for text, pattern, status in [
        (field("Message"), "[" * 200, "Good"),
        (field("Message"), "[" * 201, "BadEventFilterInvalid"),
        (literal("a"), "a", "BadEventFilterInvalid"),
    ]:
        assert (
            subscription.listen(SERVER, ["Message"], element("Like", text, literal(pattern))).StatusCode.name == status
        )
    assert subscription.monitor(SERVER, ua.AttributeIds.EventNotifier).StatusCode.is_good()
    assert subscription.listen("plc.heat", ["Message"]).StatusCode.name == "BadAttributeIdInvalid"

    plant.set("D1 1")
    plant.set("D0 201")
    until(lambda: len(subscription.get(1)) == 3)
    assert list(subscription.get(1)[0].values()) == [
        "plc.guard",
        node_id("plc.guard"),
        ua.LocalizedText("门开了"),
        900,
        None,
    ]
    assert [(each["HighHighLimit"], each["LimitState/CurrentState"].Text) for each in subscription.get(2)] == [
        (200, "HighHigh")
    ]


def test_conditions_can_be_browsed_and_read_as_variables(plant):
    client = plant.operator
    assert client.browse(SERVER, Ids.HasNotifier) == ["plc"]
    assert client.browse("plc", Ids.HasEventSource) == ["plc.heat", "plc.guard"]
    assert client.browse("plc.heat", Ids.HasCondition) == [HIGH, "plc.heat/Alarms/high_high"]
    assert client.browse("plc", Ids.HasCondition) == ["plc/Alarms/offline"]
    path = ["2:plc", "2:_Diagnostics", "2:Alarms", "2:heat.high", "0:ActiveState", "0:Id"]
    active = client.client.nodes.objects.get_child(path).nodeid.Identifier
    assert (active, client.value(active), client.value(f"{HIGH}/HighLimit")) == (f"{HIGH}/ActiveState/Id", False, 90)
    assert client.read(f"{HIGH}/LowLimit").StatusCode.name == "BadNodeIdUnknown"

    subscription = Subscription(Requests(opcua.connect(plant.rig, plant.port)))
    subscription.monitor(active)
    plant.set("D0 95")
    until(lambda: subscription.get() == [False, True])
    plant.plc.tell("silent on")
    offline = plant.next_event()
    assert (offline["SourceName"], offline["ConditionId"]) == ("plc", node_id("plc/Alarms/offline"))
    assert (client.read(active).StatusCode.name, client.value(f"{HIGH}/Quality").name) == (
        "UncertainLastUsableValue",
        "BadNoCommunication",
    )


def test_the_history_of_alarms_has_the_same_events(plant):
    live = [plant.set(f"D0 {value}") for value in (95, 0, 95, 0, 95)]
    now, hour, never = datetime.datetime.now(datetime.UTC), datetime.timedelta(hours=1), ua.get_win_epoch()

    def pages(start, end, count=0, node="plc"):
        details, found, point = ua.ReadEventDetails(count, start, end, event_filter(FIELDS)), [], None
        while point or not found:
            asked = ua.HistoryReadValueId(node_id(node), ContinuationPoint=point)
            [result] = plant.operator.send(
                "HistoryRead", HistoryReadDetails=details, ReleaseContinuationPoints=False, NodesToRead=[asked]
            ).Results
            if result.StatusCode.value:
                return result.StatusCode.name
            events = [[each.Value for each in event.EventFields] for event in result.HistoryData.Events]
            found.append([dict(zip(FIELDS, event, strict=True)) for event in events])
            point = result.ContinuationPoint
        return found

    assert pages(now - hour, now + hour, 2) == [live[:2], live[2:4], live[4:]]
    assert pages(now + hour, now - hour, node=SERVER) == [live[::-1]]
    assert (pages(never, now + hour, 2), pages(now - hour, never, 2)) == ([live[:2:-1]], [live[:2]])
    assert pages(now - 2 * hour, now - hour) == "GoodNoData"
    assert pages(now - hour, never) == "BadInvalidTimestampArgument"
    assert pages(now - hour, now, node="plc.heat") == "BadHistoryOperationUnsupported"
