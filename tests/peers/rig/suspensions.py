"""The times for which the whole machine was suspended, as a virtual one is for a snapshot. No value is shown then."""

import threading
import time
from typing import NamedTuple

from .core import Rig

LOOK_EVERY = 0.05


class Suspension(NamedTuple):
    began: float
    seconds: float


class Suspensions:
    """Only the wall clock counts such a time, so a machine that is just busy is not excused."""

    def __init__(self, rig: Rig) -> None:
        self.all: list[Suspension] = []
        self.ended = threading.Event()
        threading.Thread(target=self._watch, daemon=True).start()
        rig.callback(self.ended.set)

    def _watch(self) -> None:
        last_look = time.time()
        last_lead = last_look - time.monotonic()
        while not self.ended.wait(LOOK_EVERY):
            look = time.time()
            lead = look - time.monotonic()
            if lead - last_lead > 4 * LOOK_EVERY and look - last_look > lead - last_lead:
                self.all.append(Suspension(last_look, lead - last_lead))
            last_look = look
            last_lead = lead

    def running_time(self, since: float, until: float) -> float:
        overlaps = (min(until, it.began + it.seconds) - max(since, it.began) for it in self.all)
        return until - since - sum(max(0, overlap) for overlap in overlaps)
