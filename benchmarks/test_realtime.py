"""What each real-time option is worth at 1 kHz: the measurements behind the defaults."""

import numpy as np

from safedmd.cli.pair import run_pair
from safedmd.runtime import RealTime
from safedmd.runtime.bench.timed_loop import time_loop, typical_controller

TURNS, SLOTS = 2, 2000
OPTIONS = {
    "the defaults": RealTime(),
    "--priority 0": RealTime(priority=0),
    "--cpu none": RealTime(cpu=None),
    "--cpu none --priority 40": RealTime(cpu=None, priority=40),
    "--spin 0": RealTime(spin=0),
    "--lock-memory": RealTime(lock_memory=True),
}


def test_each_option_beside_the_defaults(figure):
    trials = {name: [] for name in OPTIONS}
    for name in [*OPTIONS] * TURNS:
        trials[name].append(time_loop(typical_controller(), 0.001, SLOTS, OPTIONS[name], run_pair))

    def answered_after(name):
        times = [trial.timing.times["wake_up"] + trial.timing.times["round_trip"] for trial in trials[name]]
        return np.nanmedian(np.concatenate(times))

    for name, runs in trials.items():
        assert 0 < answered_after(name) < 0.01
        missed, refused = sum(trial.timing.misses for trial in runs), "".join(f"; {w}" for w in runs[0].warnings)
        detail = f"{answered_after(name) * 1e6:.0f} us; {missed} of {TURNS * SLOTS} missed{refused}"
        figure(
            f"wake-up and round trip with {name}", answered_after(name) / answered_after("the defaults"), detail=detail
        )
