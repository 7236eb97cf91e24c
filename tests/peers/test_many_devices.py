"""A plant in which very many devices change their state at once."""

import json

from rig import Broker, Gateway, Subscriber, until

# More than the MQTT client's queue of urgent messages holds.
COUNT = 5000


def test_the_state_of_each_device_reaches_the_broker_and_goes_with_the_device(rig):
    broker = Broker(rig)
    subscriber = Subscriber(rig, broker.port, "plcgate/t/devices/#")
    keys = 'model = "fx2n"\ndemoted_interval = "1h"\noffline_alarm.enabled = false\n'
    devices = "".join(f'[devices.d{n}]\nconnect = "./none{n}"\n{keys}' for n in range(COUNT))
    gateway = Gateway(rig, devices)
    until(lambda: all(device["state"] == "offline" for device in gateway.get("devices")), pause=0.5)

    def states():
        newest = {message.topic: message.payload for message in list(subscriber.messages)}
        return [json.loads(payload)["state"] for payload in newest.values() if payload]

    gateway.reload(broker.section() + devices)
    until(lambda: states() == ["offline"] * COUNT, pause=0.2)
    gateway.reload(broker.section())
    until(lambda: states() == [], pause=0.2)
