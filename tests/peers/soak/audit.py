"""Checks every logged sample, a stretch of time at once, since retention soon drops it."""

import datetime
import json
import time
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from rig import Gateway, Subscriber
from rig.suspensions import Suspensions

from .plant import COUNTER, COUNTER_BITS, MAX_AGE, SLACK, STEP, TAGS


@dataclass
class Period:
    since: float
    until: float

    def overlaps(self, since: float, until: float) -> bool:
        return since <= self.until and self.since <= until


@dataclass
class Logged:
    # By the true clock, whatever the gateway's showed.
    time: float
    content: Any


def timestamp(millis: int) -> str:
    moment = datetime.datetime.fromtimestamp(millis // 1000, datetime.UTC)
    return f"{moment:%Y-%m-%dT%H:%M:%S}.{millis % 1000:03}Z"


class Audit:
    def __init__(self, gateway: Gateway, subscriber: Subscriber, began: float) -> None:
        self.suspensions = Suspensions(gateway.rig)
        self.gateway = gateway
        self.subscriber = subscriber
        self.next_millis = int(1000 * began)
        # What was done on purpose: to each device, and to the clock by its offset in seconds.
        self.unplugged: dict[str, list[Period]] = defaultdict(list)
        self.troubled: dict[str, list[Period]] = defaultdict(list)
        self.wrong_clock: dict[int, Period] = {}
        self.samples = 0
        self.wrong: list[str] = []
        # The longest time for which one value stayed good, in seconds.
        self.oldest = 0.0
        self.dropouts = 0
        self.last: dict[tuple[str, int], Logged] = {}
        self.last_good: dict[tuple[str, int], Logged] = {}
        self.awaited: set[tuple[str, str, Any]] = set()
        self.arrived: set[tuple[str, str, Any]] = set()

    def catch_up(self) -> None:
        # A sample is logged a moment after its time.
        end_millis = int(1000 * (time.time() - 2 * SLACK))
        for name, tag in TAGS:
            for sample in self.fetch(f"history/{name}/t{tag}?limit=100000", end_millis):
                self.check_age(name, tag, sample)
                self.check_value(name, tag, sample)
                self.awaited.add((f"plcgate/t/tags/{name}/t{tag}", sample.content["ts"], sample.content["value"]))
                self.samples += 1
        self.dropouts += sum(map(self.is_dropout, self.fetch("events?kind=device&limit=10000", end_millis)))
        self.next_millis = end_millis + 1
        self.match_messages()

    def fetch(self, path: str, end_millis: int) -> list[Logged]:
        stretch = Period(self.next_millis / 1000 - 5, end_millis / 1000 + 5)
        offsets = [offset for offset, when in self.wrong_clock.items() if stretch.overlaps(when.since, when.until)]
        found = []
        for offset in [0, *offsets]:
            first, last = (timestamp(millis + 1000 * offset) for millis in (self.next_millis, end_millis))
            answer = self.gateway.get(f"{path}&from={first}&to={last}")
            for item in answer if isinstance(answer, list) else answer["samples"]:
                found.append(Logged(datetime.datetime.fromisoformat(item["ts"]).timestamp() - offset, item))
        return sorted(found, key=lambda logged: logged.time)

    def check_age(self, name: str, tag: int, sample: Logged) -> None:
        """A good value is shown until the next sample."""
        last = self.last.get((name, tag))
        self.last[name, tag] = sample
        if last and last.content["quality"] == "good":
            age = self.suspensions.running_time(last.time, sample.time)
            self.oldest = max(self.oldest, age)
            if age > STEP + MAX_AGE + SLACK:
                self.wrong.append(f"{name}.t{tag}: {last.content} stayed good for {age:.1f} s")

    def check_value(self, name: str, tag: int, sample: Logged) -> None:
        """A value must be this tag's, and its counter only goes back when the PLC is replaced."""
        if sample.content["quality"] != "good":
            return
        last = self.last_good.get((name, tag), sample)
        self.last_good[name, tag] = sample
        value = sample.content["value"]
        is_replaced = any(period.overlaps(last.time, sample.time) for period in self.unplugged[name])
        went_back = (value - last.content["value"]) & COUNTER > COUNTER // 2
        if value >> COUNTER_BITS != tag or (went_back and not is_replaced):
            self.wrong.append(f"{name}.t{tag}: {sample.content} after {last.content}")

    def is_dropout(self, event: Logged) -> bool:
        """A device that is taken for offline while its link is up has failed a scan too."""
        name = event.content["device"]
        is_meant = any(it.overlaps(event.time, event.time) for it in self.unplugged[name] + self.troubled[name])
        return event.content.get("state") == "offline" and not is_meant

    def match_messages(self) -> None:
        messages = self.subscriber.messages[:]
        del self.subscriber.messages[: len(messages)]
        for message in messages:
            sample = json.loads(message.payload)
            self.arrived.add((message.topic, sample["ts"], sample["value"]))
        matched = self.awaited & self.arrived
        self.awaited -= matched
        self.arrived -= matched

    def finish(self) -> None:
        """A tag whose samples have ended would pass every other check."""
        self.catch_up()
        for name, tag in TAGS:
            last = self.last.get((name, tag))
            if not last:
                self.wrong.append(f"{name}.t{tag} has no samples")
            else:
                self.check_age(name, tag, Logged(self.next_millis / 1000, last.content))
        deadline = time.monotonic() + 60
        while self.awaited and time.monotonic() < deadline:
            time.sleep(0.2)
            self.match_messages()
