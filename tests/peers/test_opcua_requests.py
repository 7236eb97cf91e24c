"""Requests that ask for much, or for more than makes sense."""

import pytest
from asyncua import ua

from rig import Gateway, Simulator, free_port, opcua, until
from rig.opcua_requests import Requests, Subscription, field, node_id

Ids = ua.ObjectIds


def start(rig, tags):
    plc, port = Simulator(rig, "cp1h"), free_port()
    gateway = Gateway(rig, opcua.open_section(port) + plc.device("plc", f'cycle = "20ms"\n{tags}'))
    gateway.wait_for_state("plc", "online")
    return plc, Requests(opcua.connect(rig, port))


@pytest.fixture
def plant(rig):
    return start(rig, 'tags.bit = { address = "D0.00" }\ntags.text = { address = "D1", type = "string[2]" }')


def test_one_absolute_deadband_for_a_whole_group_is_taken_as_in_the_release(plant):
    plc, client = plant
    subscription = Subscription(client)
    deadband = ua.DataChangeFilter(ua.DataChangeTrigger.StatusValue, ua.DeadbandType.Absolute, 5)
    for node in ("plc.bit", "plc.text", "plc/Diagnostics/LineLoad", Ids.Server_ServerStatus_CurrentTime):
        subscription.monitor(node, wanted=deadband).StatusCode.check()
    until(lambda: subscription.get(1)[-1:] == [False])
    plc.tell("set D0 1")
    plc.tell("set D1 0x4141")
    until(lambda: (subscription.get(1)[-1], subscription.get(2)[-1]) == (True, "AA"))
    until(lambda: len(subscription.get(4)) > 1)


def test_the_literals_of_an_event_filter_are_limited(plant):
    subscription = Subscription(plant[1])

    def listen(literals):
        operands = [field("SourceName"), *(ua.LiteralOperand(ua.Variant(each)) for each in literals)]
        element = ua.ContentFilterElement(ua.FilterOperator.InList, operands)
        return subscription.listen(Ids.Server, ["Message"], element).StatusCode.name

    assert listen(["n" * 50] * 999) == "Good"
    assert listen(["n" * 1000] * 100) == "BadEventFilterInvalid"
    assert listen([[True] * 1000]) == "BadEventFilterInvalid"


def test_a_browse_that_passes_over_many_references_goes_on_in_the_next_request(rig):
    _, client = start(rig, "\n".join(f'tags.t{index} = {{ address = "D{index}" }}' for index in range(1000)))
    objects = ua.BrowseDescription(node_id("plc"), ReferenceTypeId=node_id(Ids.Organizes), ResultMask=63)
    results = client.send("Browse", NodesToBrowse=[objects] * 210).Results
    assert (len(results[0].References), results[0].ContinuationPoint) == (1, None)
    assert not results[-1].References
    [rest] = client.send(
        "BrowseNext", ReleaseContinuationPoints=False, ContinuationPoints=[results[-1].ContinuationPoint]
    ).Results
    assert (rest.References, rest.ContinuationPoint) == (results[0].References, None)
