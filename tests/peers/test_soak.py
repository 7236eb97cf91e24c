import pytest

from soak import Soak


@pytest.mark.parametrize("with_kills", [False, True])
def test_a_short_soak(rig, with_kills):
    outcome = Soak(rig, seed=1).run(30, with_kills)
    assert (outcome.wrong, outcome.missing) == ([], 0)
    assert outcome.samples > 1000
    # So few scans cannot tell 99.9 % from a little less.
    assert outcome.completed >= 0.995, outcome
    assert outcome.is_flat, outcome
