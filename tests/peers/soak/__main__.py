"""A plant with every protocol, under seeded faults. docs/testing.md says what is checked."""

import argparse
import logging
import sys
import tempfile
from pathlib import Path

from rig import Rig

from . import Soak


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/soak", description=__doc__)
    parser.add_argument("--minutes", type=float, default=60, help="under 60, buffers may still be filling at the end")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)
    folder = Path(tempfile.mkdtemp(prefix="plcgate-soak-"))
    print(f"the logs are in {folder}", flush=True)
    with Rig(folder, checks_answers=False) as rig:
        outcome = Soak(rig, options.seed).run(60 * options.minutes)
    problems = outcome.problems()
    print(outcome, *problems[:20], "FAILED" if problems else "passed", sep="\n")
    return int(bool(problems))


sys.exit(main())
