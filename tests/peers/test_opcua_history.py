"""Aggregates, and values at given times."""

import datetime
import signal

import pytest
from asyncua import ua

from rig import Gateway, Simulator, free_port, opcua, until
from rig.opcua_requests import Requests, node_id

MILLI = datetime.timedelta(milliseconds=1)
TAGS = """
cycle = "20ms"
tags.n = { address = "D0", type = "bcd16" }
tags.text = { address = "D2", type = "string[4]" }
"""
CALCULATED, INTERPOLATED, PARTIAL = 0x401, 0x402, 0x404
UNCERTAIN, NO_DATA = ua.StatusCodes.UncertainDataSubNormal, ua.StatusCodes.BadNoData


class Plant:
    """`n` has been 0, 10, 30, bad and 20, from `times` on."""

    def __init__(self, rig):
        self.rig, self.plc, self.port = rig, Simulator(rig, "cp1h"), free_port()
        self.gateway = Gateway(rig, opcua.open_section(self.port) + self.plc.device("plc", TAGS))
        for count, raw in enumerate(["0", "0x10", "0x30", "0xA", "0x20"], 1):
            self.plc.tell(f"set D0 {raw}")
            until(lambda: len(self.samples()) == count)
        self.times = self.samples()
        self.client = Requests(opcua.connect(rig, self.port))

    def samples(self):
        return [datetime.datetime.fromisoformat(each["ts"]) for each in self.gateway.get("history/plc/n")["samples"]]

    def read(self, details, tag="plc.n"):
        """Each value with its status and time, or the status of the whole."""
        found, point = [], None
        while point or not found:
            asked = ua.HistoryReadValueId(node_id(tag), ContinuationPoint=point)
            [result] = self.client.send(
                "HistoryRead", HistoryReadDetails=details, ReleaseContinuationPoints=False, NodesToRead=[asked]
            ).Results
            if result.StatusCode.value:
                return result.StatusCode.name
            found += [
                (each.Value.Value, each.StatusCode.value, each.SourceTimestamp)
                for each in result.HistoryData.DataValues
            ]
            point = result.ContinuationPoint
        return found

    def aggregate(self, name, start, end, interval=0, tag="plc.n"):
        function = node_id(getattr(ua.ObjectIds, f"AggregateFunction_{name}"))
        return self.read(ua.ReadProcessedDetails(start, end, interval, [function]), tag)


@pytest.fixture
def plant(rig):
    return Plant(rig)


def test_each_aggregate_follows_its_definition(plant):
    _, ten, thirty, bad, twenty = plant.times
    start, end = ten + MILLI, twenty + MILLI
    at_10, at_30, while_bad = (thirty - start) / MILLI, (bad - thirty) / MILLI, (twenty - bad) / MILLI
    good_area, good_time = 10 * at_10 + 30 * at_30 + 20, at_10 + at_30 + 1
    doubtful = UNCERTAIN | CALCULATED
    for name, expected in {
        "Interpolative": (10, INTERPOLATED, start),
        "Average": (25, doubtful, start),
        "TimeAverage": (pytest.approx((good_area + 30 * while_bad) / (good_time + while_bad)), doubtful, start),
        "TimeAverage2": (pytest.approx(good_area / good_time), doubtful, start),
        "Minimum": (20, doubtful, start),
        "Maximum": (30, doubtful, start),
        "Minimum2": (10, doubtful, start),
        "Maximum2": (30, doubtful, start),
        "Count": (2, doubtful, start),
        "Start": (30, 0, thirty),
        "End": (20, 0, twenty),
    }.items():
        assert plant.aggregate(name, start, end) == [expected], name
    offered = plant.client.browse(ua.ObjectIds.HistoryServerCapabilities_AggregateFunctions, ua.ObjectIds.Organizes)
    assert len(offered) == 11

    assert plant.aggregate("Average", ten, bad) == [(20, CALCULATED, ten)]
    assert plant.aggregate("Minimum", start, thirty) == [(None, NO_DATA, start)]
    assert plant.aggregate("Count", start, thirty) == [(0, CALCULATED, start)]
    assert plant.aggregate("TimeAverage2", bad, twenty) == [(None, NO_DATA, bad)]
    assert plant.aggregate("Maximum", thirty, ten) == [(30, 0, thirty)], "backwards, the start is included too"


def test_intervals_are_paged_and_know_where_the_data_ends(plant):
    first, ten, *_, twenty = plant.times
    counts = plant.aggregate("Count", ten - 25_000 * MILLI, ten + MILLI, 1)
    assert [time for _, _, time in counts] == [ten + (index - 25_000) * MILLI for index in range(25_001)]
    assert [time for count, _, time in counts if count] == [first, ten]
    assert counts[0][:2] == (None, NO_DATA)
    hour = 3_600_000
    assert plant.aggregate("TimeAverage", twenty, twenty + 2 * hour * MILLI, hour) == [
        (20, CALCULATED | PARTIAL, twenty),
        (None, NO_DATA, twenty + hour * MILLI),
    ]


def test_what_is_not_supported_says_so(plant):
    start, *_, end = plant.times
    assert plant.aggregate("StandardDeviationSample", start, end) == "BadAggregateNotSupported"
    assert plant.aggregate("Average", start, end, tag="plc.text") == "BadAggregateNotSupported"
    assert plant.aggregate("Average", start, end, tag="plc") == "BadHistoryOperationUnsupported"
    assert plant.aggregate("Average", start, start) == "BadInvalidArgument"
    assert plant.read(ua.ReadRawModifiedDetails(True, start, end)) == "BadHistoryOperationUnsupported"
    with pytest.raises(ua.uaerrors.BadAggregateListMismatch):
        plant.read(ua.ReadProcessedDetails(start, end, 0, []))
    with pytest.raises(ua.uaerrors.BadHistoryOperationUnsupported):
        plant.read(ua.ReadAnnotationDataDetails([start]))
    with pytest.raises(ua.uaerrors.BadServiceUnsupported):
        plant.client.send("HistoryUpdate")


def test_values_at_given_times_keep_their_order_and_never_pass_for_good(plant):
    first, ten, _, bad, twenty = plant.times
    times = [twenty, ten + MILLI, first - MILLI, bad + MILLI, twenty + 3_600_000 * MILLI]

    def at(times, simple):
        return [(value, status) for value, status, _ in plant.read(ua.ReadAtTimeDetails(times, simple))]

    doubtful = UNCERTAIN | INTERPOLATED
    assert at(times, False) == [(20, 0), (10, INTERPOLATED), (None, NO_DATA), (30, doubtful), (20, doubtful)]
    assert at(times, True)[3] == (None, NO_DATA)

    plant.plc.tell("ramp D2 1 50")
    plant.plc.tell("set D2 0x6120")
    tail = plant.gateway.folder / "data/history.tail"
    until(lambda: tail.exists() and tail.stat().st_mtime > twenty.timestamp() + 0.1)
    plant.gateway.process.stop(signal.SIGKILL)
    while_dead = datetime.datetime.now(datetime.UTC)
    plant.gateway.start()
    plant.client = Requests(opcua.connect(plant.rig, plant.port))
    assert at([while_dead], False) == [(20, doubtful)]
