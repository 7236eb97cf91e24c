"""Kills the gateway at seeded moments, and checks that no synced sample is lost. docs/testing.md has the rules."""

import argparse
import contextlib
import datetime
import json
import random
import signal
import socket
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from rig import Broker, Gateway, Process, Rig, Simulator, Subscriber, until
from rig.suspensions import Suspensions

COMMIT_INTERVAL = 0.1
# For a sync, and for a thread that a busy machine holds up.
SLACK = 0.5
# Then the data folder is a new one, so that first starts are killed too.
KILLS_PER_FOLDER = 100
# A read takes 400 bytes, so a segment is committed every 2 s, and the history is full after half a minute.
TAGS = 'cycle = "20ms"\ntags.n = { address = "DB1.DBW0", type = "u16" }\ntags.bulk = { address = "DB1.DBW2", type = "u16[200]" }\n'
# Retention leaves at least so many reads.
ALWAYS_KEPT = 600
START = "in a start or its recovery"
COMMIT = "in a commit"
RETENTION = "in a commit of a full history"
RUNNING = "while running"


class Sample(NamedTuple):
    time: float
    value: int


def good_samples(items: list[Any]) -> set[Sample]:
    good = (item for item in items if item["quality"] == "good")
    return {Sample(datetime.datetime.fromisoformat(item["ts"]).timestamp(), item["value"]) for item in good}


@dataclass
class Life:
    began: float
    killed: float


@dataclass
class Outcome:
    kills: Counter[str] = field(default_factory=Counter)
    synced: int = 0
    unsynced_lost: int = 0
    # How long before its kill the oldest of those was read, in seconds.
    longest_loss: float = 0
    problems: list[str] = field(default_factory=list)

    def add(self, other: "Outcome") -> None:
        self.kills += other.kills
        self.synced += other.synced
        self.unsynced_lost += other.unsynced_lost
        self.longest_loss = max(self.longest_loss, other.longest_loss)
        self.problems += other.problems

    def __str__(self) -> str:
        return (
            f"{self.kills.total():,} kills: {dict(self.kills)}\n"
            f"{self.synced:,} synced samples checked in the history and at the subscriber: {len(self.problems)} problems\n"
            f"{self.unsynced_lost:,} samples were seen and not yet synced; the oldest was read {self.longest_loss:.2f} s "
            f"before its kill, and commit_interval is {COMMIT_INTERVAL} s"
        )


class Kills:
    """One data folder, and the gateways that live in it one after the other."""

    def __init__(self, rig: Rig, seed: int, slack: float = SLACK) -> None:
        self.rig = rig
        self.random = random.Random(seed)
        self.slack = slack
        self.suspensions = Suspensions(rig)
        self.plc = Simulator(rig, "s7-1500", "fill DB1.DBW2 200 20000 7", "ramp DB1.DBW0 201 10")
        self.broker = Broker(rig)
        self.subscriber = Subscriber(rig, self.broker.port, "plcgate/t/tags/plc/n")
        # It does not listen, so connections to it are refused.
        self.no_broker = rig.enter_context(socket.socket())
        self.no_broker.bind(("127.0.0.1", 0))
        self.gateway = Gateway(rig, self.config(has_broker=False), http='anonymous = "read"', user=None)
        # The first start of the folder is to be one that is killed.
        self.gateway.process.stop()
        self.data = self.gateway.folder / "data"
        self.data.rename(self.data.with_name("unused"))
        self.start_seconds = 0.05
        self.lives: list[Life] = []
        self.seen: set[Sample] = set()
        self.delivered: set[Sample] = set()
        # Given by a later gateway than the one that read them, so surely from the disk.
        self.recovered: set[Sample] = set()
        self.lost: set[Sample] = set()
        self.is_full = False
        self.outcome = Outcome()

    def config(self, has_broker: bool = True) -> str:
        """A new tag's name needs a commit."""
        history = f'[history]\nmax_size = "1MiB"\ncommit_interval = "{1000 * COMMIT_INTERVAL:.0f}ms"\n'
        port = self.broker.port if has_broker else self.no_broker.getsockname()[1]
        new_tag = f'tags.new{self.random.randrange(1000)}.address = "MW0"'
        return history + self.broker.section(port=port) + self.plc.device("plc", TAGS + new_tag)

    def launch(self, has_broker: bool) -> float:
        self.gateway.path.write_text(self.gateway.head + self.config(has_broker))
        began = time.time()
        self.gateway.process = Process(self.rig, [*self.gateway.command, "-c", self.gateway.path])
        return began

    def wait_for_start(self, began: float) -> None:
        process = self.gateway.process
        until(lambda: "has started as" in process.log or process.popen.poll() is not None, seconds=60, pause=0.002)
        self.start_seconds = time.time() - began
        process.wait_for_log("has started as")

    def wait_for_write(self, seconds: float) -> bool:
        """Only a start and a commit write to that file."""

        def changed() -> int | None:
            with contextlib.suppress(FileNotFoundError):
                return (self.data / "history.redb").stat().st_mtime_ns
            return None

        before = changed()
        deadline = time.monotonic() + seconds
        while changed() == before:
            if time.monotonic() > deadline:
                return False
            time.sleep(0.0002)
        return True

    def live_once(self, moment: str) -> None:
        # Outages are short, or retention would rightly drop the backlog.
        began = self.launch(has_broker=len(self.lives) % 10 < 7)
        if moment == START and self.random.random() < 0.5:
            self.wait_for_write(2 * self.start_seconds)
            time.sleep(self.random.uniform(0, 0.01))
        elif moment == START:
            time.sleep(self.random.uniform(0, self.start_seconds))
        else:
            self.wait_for_start(began)
            self.check_history(began)
            time.sleep(self.random.uniform(0, 2 if moment == RUNNING else 0.5))
            self.seen |= self.history()
            if moment == COMMIT:
                moment = RUNNING if not self.wait_for_write(5) else RETENTION if self.is_full else COMMIT
                time.sleep(self.random.choice([0, self.random.uniform(0, 0.002)]))
        self.lives.append(Life(began, time.time()))
        if self.gateway.process.stop(signal.SIGKILL) != -signal.SIGKILL:
            self.outcome.problems.append(f"the gateway ended by itself; see {self.gateway.process.log_path}")
        self.outcome.kills[moment] += 1

    def history(self) -> set[Sample]:
        return good_samples(self.gateway.get("history/plc/n?limit=100000")["samples"])

    def take_messages(self) -> None:
        messages = self.subscriber.messages[:]
        del self.subscriber.messages[: len(messages)]
        samples = good_samples([json.loads(message.payload) for message in messages])
        self.delivered |= samples
        self.seen |= samples

    def check_history(self, began: float) -> None:
        """Compares what earlier gateways have shown with what this one has found."""
        self.take_messages()
        stored = {sample for sample in self.history() if sample.time < began}
        # The first may be the last sample of what retention has dropped.
        kept_from = min(stored).time if len(stored) >= ALWAYS_KEPT else 0
        self.is_full |= any(sample.time < kept_from for sample in self.recovered)
        self.recovered |= stored
        for sample in sorted((self.seen | self.recovered) - stored - self.lost):
            if kept_from <= sample.time < began:
                self.check_loss(sample, stored)

    def check_loss(self, sample: Sample, stored: set[Sample]) -> None:
        # Times are cut to milliseconds.
        life = next(life for life in reversed(self.lives) if life.began <= sample.time + 0.001)
        age = self.suspensions.running_time(sample.time, life.killed)
        self.lost.add(sample)
        if sample in self.recovered:
            self.outcome.problems.append(f"{sample} had outlived a kill, and is lost now")
        elif any(sample.time < other.time < life.killed for other in stored):
            self.outcome.problems.append(f"{sample} is lost, though a later one is kept")
        elif age > COMMIT_INTERVAL + self.slack:
            self.outcome.problems.append(f"{sample} is lost, though it was read {age:.2f} s before the kill")
        else:
            self.outcome.unsynced_lost += 1
            self.outcome.longest_loss = max(self.outcome.longest_loss, age)

    def run(self, kills: int) -> Outcome:
        moments = [START, START, COMMIT, RUNNING, RUNNING] * kills
        rest = self.random.sample(moments[1:kills], kills - 1)
        for moment in [START, *rest]:
            self.live_once(moment)
        began = self.launch(has_broker=True)
        self.wait_for_start(began)
        self.check_history(began)
        deadline = time.monotonic() + 60
        while self.recovered - self.delivered and time.monotonic() < deadline:
            time.sleep(0.1)
            self.take_messages()
        problems = self.outcome.problems
        problems += [f"{sample} never reached the subscriber" for sample in sorted(self.recovered - self.delivered)]
        problems += [f"the ledger has {loss}" for loss in self.gateway.get("losses")["losses"]]
        problems += [f"a kill has damaged the history: {file}" for file in self.data.glob("*damaged*")]
        problems += [] if self.recovered else ["no sample has outlived a kill"]
        self.outcome.synced = len(self.recovered)
        return self.outcome


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/kills", description=__doc__)
    parser.add_argument("--kills", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1, help=f"every {KILLS_PER_FOLDER} kills take the next")
    parser.add_argument("--jobs", type=int, default=2, help="gateways at once")
    options = parser.parse_args()
    folder = Path(tempfile.mkdtemp(prefix="plcgate-kills-"))
    print(f"the logs are in {folder}", flush=True)

    def run(done: int) -> Outcome:
        seed = options.seed + done // KILLS_PER_FOLDER
        (folder / str(seed)).mkdir()
        with Rig(folder / str(seed), checks_answers=False) as rig:
            outcome = Kills(rig, seed).run(min(KILLS_PER_FOLDER, options.kills - done))
        print(f"seed {seed}: {len(outcome.problems)} problems", *outcome.problems[:5], sep="\n  ", flush=True)
        return outcome

    total = Outcome()
    with ThreadPoolExecutor(options.jobs) as pool:
        for outcome in pool.map(run, range(0, options.kills, KILLS_PER_FOLDER)):
            total.add(outcome)
    print(total, "FAILED" if total.problems else "passed", sep="\n")
    return int(bool(total.problems))


if __name__ == "__main__":
    sys.exit(main())
