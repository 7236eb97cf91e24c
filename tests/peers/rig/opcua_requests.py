"""OPC UA requests with every parameter in the test's hands, over an asyncua client."""

from typing import Any

from asyncua import ua
from asyncua.ua.ua_binary import struct_from_binary

VALUE = ua.AttributeIds.Value


def node_id(node: str | int) -> Any:
    """A text is in the tags' namespace, and a number is a standard node."""
    return ua.NodeId(node, 2 if isinstance(node, str) else 0)


def field(path: str, event_type: int = ua.ObjectIds.BaseEventType) -> Any:
    if path == "ConditionId":
        return ua.SimpleAttributeOperand(node_id(ua.ObjectIds.ConditionType), [], ua.AttributeIds.NodeId)
    return ua.SimpleAttributeOperand(node_id(event_type), [ua.QualifiedName(name) for name in path.split("/")], VALUE)


def event_filter(paths: list[str], *where: Any) -> Any:
    return ua.EventFilter([field(path) for path in paths], ua.ContentFilter(list(where)))


class Requests:
    def __init__(self, client: Any) -> None:
        self.client = client

    def send(self, service: str, **parameters: Any) -> Any:
        request = getattr(ua, f"{service}Request")()
        for name, value in parameters.items():
            setattr(getattr(request, "Parameters", request), name, value)
        data = self.client.tloop.post(self.client.aio_obj.uaclient.protocol.send_request(request, 60))
        response = struct_from_binary(getattr(ua, f"{service}Response"), data)
        return getattr(response, "Parameters", response)

    def read(self, node: str | int, attribute: int = VALUE, index_range: str | None = None) -> Any:
        asked = ua.ReadValueId(node_id(node), attribute, index_range)
        return self.send("Read", NodesToRead=[asked], TimestampsToReturn=ua.TimestampsToReturn.Both).Results[0]

    def value(self, node: str | int, attribute: int = VALUE) -> Any:
        return self.read(node, attribute).Value.Value

    def write(self, node: str | int, value: Any, index_range: str | None = None) -> str:
        asked = ua.WriteValue(node_id(node), VALUE, index_range, ua.DataValue(value))
        return str(self.send("Write", NodesToWrite=[asked]).Results[0].name)

    def call(self, node: str | int, method: int, *arguments: Any) -> Any:
        asked = ua.CallMethodRequest(node_id(node), node_id(method), [ua.Variant(each) for each in arguments])
        return self.send("Call", MethodsToCall=[asked]).Results[0]

    def browse(self, node: str | int, reference_type: int, is_forward: bool = True) -> list[str | int]:
        direction = ua.BrowseDirection.Forward if is_forward else ua.BrowseDirection.Inverse
        found = self.client.get_node(node_id(node)).get_references(reference_type, direction)
        return [reference.NodeId.Identifier for reference in found]


class Subscription:
    """It publishes only when it is asked what has come, so it must be its session's only one."""

    def __init__(self, requests: Requests) -> None:
        self.requests = requests
        self.id = requests.send(
            "CreateSubscription",
            RequestedPublishingInterval=50,
            RequestedMaxKeepAliveCount=1,
            RequestedLifetimeCount=100_000,
            PublishingEnabled=True,
        ).SubscriptionId
        self.received: dict[int, list[Any]] = {}
        self.fields: dict[int, list[str]] = {}
        self.handles = 0

    def monitor(self, node: str | int, attribute: int = VALUE, wanted: Any = None, queue: int = 100) -> Any:
        """Handles are counted from 1."""
        self.handles += 1
        parameters = ua.MonitoringParameters(self.handles, 0, wanted, queue, True)
        item = ua.MonitoredItemCreateRequest(
            ua.ReadValueId(node_id(node), attribute), ua.MonitoringMode.Reporting, parameters
        )
        return self.requests.send("CreateMonitoredItems", SubscriptionId=self.id, ItemsToCreate=[item]).Results[0]

    def listen(self, node: str | int, paths: list[str], *where: Any) -> Any:
        self.fields[self.handles + 1] = paths
        return self.monitor(node, ua.AttributeIds.EventNotifier, event_filter(paths, *where))

    def get(self, handle: int = 1) -> list[Any]:
        """So far: each value, or its status if it is bad, or each event as a dictionary."""
        for data in self.requests.send("Publish").NotificationMessage.NotificationData:
            for item in getattr(data, "MonitoredItems", []):
                status = item.Value.StatusCode
                value = status.name if status.is_bad() else item.Value.Value.Value
                self.received.setdefault(item.ClientHandle, []).append(value)
            for event in getattr(data, "Events", []):
                values = [each.Value for each in event.EventFields]
                named = dict(zip(self.fields[event.ClientHandle], values, strict=True))
                self.received.setdefault(event.ClientHandle, []).append(named)
        return self.received.get(handle, [])
