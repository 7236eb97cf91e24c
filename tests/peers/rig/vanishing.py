"""An OPC UA client that goes without a word."""

from typing import Any

from asyncua import ua

from .core import PASSWORD


async def subscribe_and_vanish(
    client: Any, tags: list[str], user: str | None = None, renewals: int = 0, session_seconds: int = 60
) -> None:
    """It leaves a session, a subscription, an unacknowledged message and queues that fill."""
    client.session_timeout = 1000 * session_seconds
    await client.connect_sessionless()
    for _ in range(renewals):
        await client.open_secure_channel(renew=True)
    await client.create_session()
    await client.activate_session(user, PASSWORD if user else None)
    send = client.uaclient.protocol.send_request
    create = ua.CreateSubscriptionRequest(Parameters=ua.CreateSubscriptionParameters(50, 10_000, 1, 0, True))
    created = ua.ua_binary.struct_from_binary(ua.CreateSubscriptionResponse, await send(create))
    subscription = created.Parameters.SubscriptionId
    items = [
        ua.MonitoredItemCreateRequest(
            ua.ReadValueId(ua.NodeId(tag, 2), ua.AttributeIds.Value),
            ua.MonitoringMode.Reporting,
            ua.MonitoringParameters(ClientHandle=handle, QueueSize=10),
        )
        for handle, tag in enumerate(tags)
    ]
    monitor = ua.CreateMonitoredItemsParameters(subscription, ua.TimestampsToReturn.Both, items)
    await send(ua.CreateMonitoredItemsRequest(Parameters=monitor))
    assert len(await send(ua.PublishRequest())) > 20 * len(items)
    # Only now does its life become short, so that a busy machine cannot end it early.
    await send(ua.ModifySubscriptionRequest(Parameters=ua.ModifySubscriptionParameters(subscription, 50, 10, 1)))
    client.uaclient.protocol.transport.abort()
