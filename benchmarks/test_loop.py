"""`safedmd sim` and `safedmd run`, both logging, beside a bare pyzmq echo that is scheduled alike.

The two take turns, so that a change in the machine's load falls on both.
"""

import math
import os

import numpy as np

from safedmd.cli.pair import run_pair
from safedmd.runtime import RealTime
from safedmd.runtime.bench.floor import time_echo
from safedmd.runtime.bench.timed_loop import sample_frame, time_loop
from support.laws import random_controller

PERIOD = 0.001
SECONDS = float(os.environ.get("SAFEDMD_BENCH_SECONDS", 60))
TURNS = 5


def take_turns(file, period, slots):
    """(our timings, the echo's), `TURNS` of each."""
    ours, echoes = [], []
    for _ in range(TURNS):
        trial = time_loop(file, period, slots, RealTime(), run_pair)
        ours.append(trial.timing)
        echoes.append(time_echo(sample_frame(file), period, slots, trial.granted, trial.controller_priority))
    return ours, echoes


def record_round_trip(figure, what, ours, echoes):
    """The median of the turns' ratios, each a ratio of medians."""
    loop, echo = (np.array([np.nanmedian(timing.times["round_trip"]) for timing in side]) for side in (ours, echoes))
    assert (echo < PERIOD).all()
    ratios = loop / echo
    times = f"{np.median(loop) * 1e6:.0f} us, {np.median(echo) * 1e6:.0f} us"
    figure(what, np.median(ratios), at_most=1.25, detail=f"{times}; turns {ratios.min():.2f} to {ratios.max():.2f}")


def test_round_trip_at_1_khz(file, size, figure):
    timings = take_turns(file, PERIOD, 600)
    record_round_trip(figure, f"round trip over a bare echo, at 1 kHz, {size}", *timings)


def test_round_trip_in_lockstep(file, size, figure):
    timings = take_turns(file, None, 5000)
    record_round_trip(figure, f"round trip over a bare echo, back to back, {size}", *timings)


def test_misses_at_1_khz(figure):
    ours, echoes = take_turns(random_controller(2, 3, 1), PERIOD, math.ceil(SECONDS / PERIOD / TURNS))
    missed, floor = (sum(timing.misses for timing in side) for side in (ours, echoes))
    assert floor < sum(timing.slots for timing in echoes)
    # Misses come in runs. If the runs come independently, this is two standard deviations of the difference.
    noise = 2 * math.sqrt(sum(np.sum(timing.miss_runs**2) for timing in ours + echoes))
    what = f"misses at 1 kHz over {SECONDS:g} s, beyond a bare echo's"
    figure(what, missed - floor, "samples", at_most=round(noise), detail=f"{missed}, {floor}")
