"""`make campaign`: designs from the logs of seeded random rigs, each then run on its true equations.

It fails if a validated loop is unstable, if bands fail more often than δ, or if faulty logs are validated.
"""

import argparse
import sys
from collections import Counter

import numpy as np

from support.campaign import FAULTS, faulty_trial, honest_trial

DELTA = 0.05


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=4000, help="the first seed; those below 4000 are for tuning")
    parser.add_argument("--rigs", type=int, default=100)
    parser.add_argument("--faulty", type=int, default=2, help="rigs for each kind of faulty logs")
    arguments = parser.parse_args()

    honest = []
    for seed in range(arguments.first, arguments.first + arguments.rigs):
        honest.append(outcome := honest_trial(seed))
        facts = f"{'UNSTABLE' * outcome.unstable} swing/band {max(outcome.held, default=np.nan):.2f}"
        print(seed, outcome.rig.kind, outcome.grade, facts, "ALARM" * bool(outcome.alarms), flush=True)
    passed = 0
    for fault in FAULTS:
        seeds = range(arguments.first, arguments.first + arguments.faulty)
        grades = Counter(faulty_trial(seed, fault).grade for seed in seeds)
        print(f"{fault}: {dict(grades)}", flush=True)
        passed += grades["validated"]

    validated = [outcome for outcome in honest if outcome.grade == "validated"]
    swings = np.array([max(outcome.held, default=np.inf) for outcome in validated])
    unstable, beyond = sum(outcome.unstable for outcome in validated), int((swings > 1).sum())
    print(f"grades: {dict(Counter(outcome.grade for outcome in honest))}")
    print(f"validated: {unstable} unstable, {beyond} beyond the band, {sum(o.alarms > 0 for o in validated)} alarmed")
    print(f"swing over band: median {np.median(swings):.2f}, largest {swings.max():.2f}" if validated else "")
    print(f"faulty logs that were validated: {passed}")
    return bool(unstable or passed or beyond > DELTA * len(validated))


if __name__ == "__main__":
    sys.exit(main())
