"""asyncua on the tour. `__init__.py` describes the commands."""

import asyncio
import datetime
import os
import sys
from typing import Any

from asyncua import Client, ua

IDS = ua.ObjectIds


def say(*words: object) -> None:
    print(" ".join(map(str, words)) + "\n", end="", flush=True)


def last_hour() -> dict[str, datetime.datetime]:
    end = datetime.datetime.now(datetime.UTC) + datetime.timedelta(seconds=1)
    return {"StartTime": end - datetime.timedelta(hours=1), "EndTime": end}


class Commands:
    def __init__(self, client: Any) -> None:
        self.client = client
        self.setpoint = client.get_node("ns=2;s=plc.setpoint")

    def datachange_notification(self, _node: Any, value: Any, data: Any) -> None:
        if data.monitored_item.Value.StatusCode.is_good():
            say("change", value)

    def event_notification(self, event: Any) -> None:
        if event.NodeId is None:
            return say("event", event.EventType.to_string())
        self.alarm = event
        state = "acknowledged" if getattr(event, "AckedState/Id") else "unacknowledged"
        say("event", event.EventType.to_string(), event.NodeId.to_string(), state)

    async def browse(self) -> str:
        device = await self.client.nodes.objects.get_child("2:plc")
        return " ".join(child.BrowseName.Name for child in await device.get_children_descriptions())

    async def subscribe(self) -> str:
        self.subscription = await self.client.create_subscription(50, self)
        count = self.client.get_node("ns=2;s=plc.count")
        await self.subscription.subscribe_data_change(count, queuesize=100, sampling_interval=0)
        await self.subscription.subscribe_alarms_and_conditions(self.client.nodes.server, IDS.AlarmConditionType)
        return "Good"

    async def write(self, number: str) -> str:
        await self.setpoint.write_value(int(number), ua.VariantType.Int16)
        return "Good"

    async def history(self) -> str:
        return await self._read_history(ua.ReadRawModifiedDetails(IsReadModified=False, **last_hour()))

    async def maximum(self) -> str:
        aggregate = ua.NodeId(IDS.AggregateFunction_Maximum)
        return await self._read_history(ua.ReadProcessedDetails(AggregateType=[aggregate], **last_hour()))

    async def refresh(self) -> str:
        subscription = ua.Variant(self.subscription.subscription_id, ua.VariantType.UInt32)
        method = ua.NodeId(IDS.ConditionType_ConditionRefresh)
        await self.client.get_node(IDS.ConditionType).call_method(method, subscription)
        return "Good"

    async def acknowledge(self) -> str:
        condition = self.client.get_node(self.alarm.NodeId)
        await condition.call_method("0:Acknowledge", self.alarm.EventId, ua.LocalizedText("seen"))
        return "Good"

    async def _read_history(self, details: Any) -> str:
        result = await self.setpoint.history_read(details)
        result.StatusCode.check()
        return " ".join(str(data.Value.Value) for data in result.HistoryData.DataValues if not data.StatusCode.is_bad())


async def main(url: str, uri: str, certificate: str, key: str, user: str) -> None:
    # It also retries Publish every second, even on a channel that is not open yet. So the two must not keep time.
    client = Client(url, timeout=30, watchdog_intervall=30, auto_reconnect=True, reconnect_max_delay=0.7)
    client.application_uri = uri
    client.set_user(user)
    client.set_password(os.environ["PLCGATE_PASSWORD"])
    await client.set_security_string(f"Basic256Sha256,SignAndEncrypt,{certificate},{key}")
    async with client:
        commands = Commands(client)
        while line := await asyncio.to_thread(sys.stdin.readline):
            name, *arguments = line.split()
            say("=", await getattr(commands, name)(*arguments))


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
