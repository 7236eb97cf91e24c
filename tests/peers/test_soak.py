"""The short forms of scripts/soak and scripts/kills, and that their checks can fail."""

import shutil

from kills import RUNNING, Kills
from soak import Soak
from soak.level import Level, Usage
from soak.plant import MODELS


def test_a_short_soak(rig):
    soak = Soak(rig, seed=1)
    assert list(MODELS) == [protocol["name"] for protocol in soak.gateway.get("config")["protocols"]]
    outcome = soak.run(20)
    assert (outcome.audit.wrong, outcome.audit.awaited) == ([], set())
    assert outcome.audit.samples > 1000
    # So few scans cannot tell 99.9 % from a little less.
    assert outcome.completed >= 0.995, outcome
    # Buffers are still filling, clients may be stalled, and a thread for blocking work waits 10 s for more.
    first_round = Usage(live_kib=2048, live_blocks=6000, resident_kib=6144, open_files=6, threads=4)
    assert outcome.level.problems(first_round) == []


def test_a_slow_leak_is_not_level_and_a_buffer_that_fills_and_empties_is():
    def problems(leaked_kib, leaked_blocks):
        buffer = [200 * (n % 7) for n in range(80)]
        looks = [Usage(2000 + buffer[n] + n * leaked_kib, 4000 + n * leaked_blocks, 8000, 35, 9) for n in range(80)]
        return [problem.split()[0] for problem in Level.of(looks).problems()]

    assert problems(0, 0) == []
    assert problems(4, 0) == ["live_kib"]
    assert problems(0, 8) == ["live_blocks"]


def test_a_few_kills(rig):
    outcome = Kills(rig, seed=1, slack=3).run(15)
    assert outcome.problems == []
    assert outcome.synced > 20


def test_the_kills_notice_a_history_that_has_gone_back(rig):
    kills = Kills(rig, seed=1, slack=3)
    kills.live_once(RUNNING)
    shutil.copytree(kills.data, rig.folder / "earlier", ignore=shutil.ignore_patterns("*.sock"))
    while not any(sample.time > kills.lives[0].killed for sample in kills.recovered):
        kills.live_once(RUNNING)
    shutil.copytree(rig.folder / "earlier", kills.data, dirs_exist_ok=True)
    kills.live_once(RUNNING)
    assert any("had outlived a kill" in problem for problem in kills.outcome.problems)
