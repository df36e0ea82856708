"""Labels, masks and numpy's numbers, wherever a program hands values over."""

import json
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest

from safedmd.protocol import InputError
from safedmd.protocol.wire.endpoints import private_endpoint
from safedmd.runtime import Controller, RealTime, RunLog, Status, run
from safedmd.sim import Rig
from support.controllers import pendulum_controller
from support.laws import filtered_controller
from support.loops import in_background

FILE = pendulum_controller()
SWAPPED = {"omega": -0.5, "theta": 1.0}
PROBLEM = {"dt": 0.01, "states": {"theta": [-4, 4], "omega": [-8, 8]}, "inputs": {"torque": [-30, 30]}}


@pytest.mark.parametrize(
    "x",
    [
        SWAPPED,
        pd.Series(SWAPPED),
        pd.Series(SWAPPED, dtype="Float64"),
        pd.Series({"note": "a row of a log", **SWAPPED}),
        pd.Series([1.0, -0.5]),
        pd.DataFrame([SWAPPED]),
        pd.DataFrame([[1.0, -0.5]]),
        pd.Series(SWAPPED).to_frame(),
        pd.DataFrame([SWAPPED]).to_records()[0],
        next(pd.DataFrame([SWAPPED]).itertuples()),
        namedtuple("State", "omega theta")(**SWAPPED),
        namedtuple("State", "theta speed")(1.0, -0.5),
        np.ma.array([1.0, -0.5]),
    ],
)
def test_labels_are_used(x):
    controller = Controller(FILE)
    assert controller(x) == pytest.approx(FILE.law(np.array([1.0, -0.5])))
    assert controller.lyapunov(x) == pytest.approx(FILE.level(np.array([1.0, -0.5])))


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (pd.Series({"omega": 0, "angle": 1}), "no 'theta'"),
        (pd.Series([1, 0], index=[1, 0]), "no 'theta'"),
        (namedtuple("State", "omega angle")(0, 1), "no 'theta'"),
        (pd.Series([1, 0, 2], index=["theta", "omega", "theta"]), "twice"),
        (pd.DataFrame([SWAPPED] * 2), "one sample at a time"),
    ],
)
def test_labels_that_do_not_fit_are_refused(x, message):
    with pytest.raises(InputError, match=message):
        Controller(FILE)(x)


@pytest.mark.parametrize(
    "x", [np.ma.array([1, 0], mask=[0, 1]), [1.0, np.ma.masked], {"theta": 1, "omega": np.ma.masked}]
)
def test_a_masked_entry_is_a_failed_reading(x):
    controller = Controller(FILE)
    controller.state = x
    assert (controller.step(), controller.lyapunov(x)) == (Status.NOT_FINITE, np.inf)


def test_labels_tell_whole_states_from_measured_ones_and_name_what_was_sent():
    controller = Controller(filtered_controller())
    controller.sent(pd.Series({"u1": 50.0, "u0": 0.0}))
    assert controller.lyapunov(pd.Series({"time": 3, "angle": 1})) == pytest.approx(0.25 + 0.25)
    assert controller.lyapunov({"angle": 1, "pending": 0, "speed": 50}) == pytest.approx(0.25 + 1)


def test_a_loop_takes_labels_and_numpys_numbers(tmp_path):
    rig = Rig(PROBLEM, read=lambda: pd.Series(SWAPPED), apply=lambda _: None, hold=np.int8(3), delay=np.int64(0))
    realtime = RealTime(cpu=np.int64(0), priority=np.int32(0), spin=np.float32(0))
    options = {"wait": np.int64(20), "timeout": np.uint8(20), "realtime": realtime}
    with private_endpoint() as endpoint, in_background(run, Controller(FILE), endpoint, **options) as ran:
        result = rig.serve(endpoint, duration=np.int16(1), lockstep=np.True_, log=tmp_path / "log", **options)
    assert (result.fault, result.steps, ran.result().fault) == (None, 100, None)
    assert RunLog.load(tmp_path / "log").summary["final_state"] == [1.0, -0.5]
    assert json.dumps(vars(realtime))
