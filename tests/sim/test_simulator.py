"""The simulator's physics and its emulation of a rig, without a socket."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from safedmd.protocol import InputError, LoopFault
from safedmd.sim.settings import read_simulation
from safedmd.sim.simulator import Simulator
from support.loops import pendulum_problem

# theta is the integral of the input, and omega stands still.
INTEGRATOR = {"plant": {"dynamics": {"theta": "torque", "omega": 0}}}


def simulator(changes=None, **simulation):
    problem = pendulum_problem(changes, **{"x0": [0, 0]} | simulation)
    return Simulator(problem, read_simulation(problem))


def drive(plant, inputs, elapsed=0.0):
    """The readings after each input."""
    readings = []
    for u in inputs:
        plant.apply([u], elapsed)
        readings.append(plant.read()[0])
    return np.array(readings)


@pytest.mark.parametrize(("delay", "g"), [(0.0, 9.81), (0.004, 9.81), (0.0, 15.0)])
def test_the_motion_agrees_with_solve_ivp(delay, g):
    def pendulum(_, x, u):
        return x[1], g * np.sin(x[0]) - 0.01 * x[1] + u

    inputs, x = np.random.default_rng(0).uniform(-30, 30, 50), [2.0, -3.0]
    found = drive(simulator(x0=x, delay=delay, parameters={"g": g}), inputs)
    for last, u, reading in zip([0, *inputs], inputs, found, strict=False):
        for acting, span in ((last, (0, delay)), (u, (delay, 0.01))):
            x = solve_ivp(pendulum, span, x, args=(acting,), method="DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
        assert reading == pytest.approx(x, abs=8e-7)  # 1e-9 of the widest range for each sample


def test_a_map_takes_whole_samples():
    halving = {"plant": {"update": {"theta": "theta/2 + torque", "omega": "theta"}}}
    assert drive(simulator(halving), [4, 0, 0], 0.003).tolist() == [[4, 0], [2, 4], [1, 2]]
    assert drive(simulator(halving, delay=0.01), [4, 0, 0]).tolist() == [[0, 0], [4, 0], [2, 4]]
    with pytest.raises(InputError, match="whole samples"):
        simulator(halving, delay=0.005)


@pytest.mark.parametrize(
    ("delay", "elapsed", "designed", "lag"),
    [(0, 0.003, False, 0.003), (0.005, 0.003, False, 0.005), (0.07, 0, False, 0.07), (0.025, 0, False, 0.025),
     (0, 0.003, True, 0.01), (0.005, 0, True, 0.01), (0.025, 0, True, 0.025)],
)  # fmt: skip
def test_an_input_acts_after_the_longest_of_the_delays(delay, elapsed, designed, lag):
    plant = simulator(INTEGRATOR, delay=delay)
    if designed:
        plant.delay_by_one_sample()
    ramp = np.maximum(0.01 * np.arange(1, 11) - lag, 0)
    assert drive(plant, [1.0] * 10, elapsed)[:, 0] == pytest.approx(ramp, abs=1e-12)


def test_saturation():
    plant = simulator(INTEGRATOR, saturation={"torque": [-1, 2]})
    assert drive(plant, [9.0, -9.0])[:, 0] == pytest.approx([0.02, 0.01])
    assert plant.read()[1] == [-1]


def test_sensor_errors_leave_the_true_state_alone():
    plant = simulator(INTEGRATOR, x0=[0, 0.26], noise={"theta": 0.1}, quantisation={"omega": 0.1}, bad_readings=0.1)
    readings = drive(plant, [0.0] * 4000)
    assert np.isnan(readings).mean() == pytest.approx(0.1, abs=0.015)
    assert np.nanstd(readings[:, 0]) == pytest.approx(0.1, rel=0.05)
    assert np.nanmax(np.abs(readings[:, 1] - 0.3)) < 1e-15
    assert plant.state == [0, 0.26]


def test_disturbances():
    push = {"signal": "torque", "offset": 2, "start": 0.07, "duration": 0.03}
    kick = {"signal": "omega", "offset": 5, "start": 0.015, "duration": 0}
    readings = drive(simulator(INTEGRATOR, disturbances=[push, kick]), [0.0] * 12)
    assert readings[:, 0] == pytest.approx([0] * 7 + [0.02, 0.04, 0.06, 0.06, 0.06])
    assert readings[:, 1].tolist() == [0, 0] + [5] * 10
    walk = drive(simulator(INTEGRATOR, disturbances=[{"signal": "omega", "noise": 0.5}]), [0.0] * 3000)
    assert np.diff(walk[:, 1]).std() == pytest.approx(0.5, rel=0.05)


def test_the_network_loses_and_delays_as_often_as_set():
    plant = simulator(drop_samples=0.2, drop_commands=0.5, message_delay=[0.001, 0.003])
    transits = np.array([plant.transit() for _ in range(5000)], dtype=float)
    delays = transits[np.isfinite(transits)]
    assert (np.isnan(transits).mean(), np.isinf(transits).mean()) == pytest.approx((0.2, 0.4), abs=0.02)
    assert (delays.min(), delays.max()) == pytest.approx((0.001, 0.003), abs=1e-5)


def test_only_measured_states_are_read():
    assert simulator({"derivatives": {"omega": {"of": "theta"}}}, x0={"theta": 2}).read()[0] == [2]


def test_divergence_is_a_fault():
    with pytest.raises(LoopFault, match="no longer finite"):
        drive(simulator({"plant": {"update": {"theta": "theta^2", "omega": 0}}}, x0=[2, 0]), [0.0] * 20)


@pytest.mark.parametrize(
    ("simulation", "message"),
    [
        ({"nosie": 1}, "simulation.nosie: unknown key; did you mean 'noise'"),
        ({"noise": {"thta": 1}}, "did you mean 'theta'"),
        ({"noise": -1}, "at least 0"),
        ({"x0": [1]}, "simulation.x0"),
        ({"drop_samples": 5}, "at most 1"),
        ({"delay": 1e9}, "at most 10"),
        ({"message_delay": [-1, 1]}, "negative"),
        ({"saturation": {"torque": [1, -1]}}, "no range"),
        ({"parameters": {"fricton": 1}}, "did you mean 'friction'"),
        ({"disturbances": [{"signal": "torq"}]}, "did you mean 'torque'"),
        ({"safe_input": {"torque": 31}}, "at most 30"),
        ({"hold": -1}, "simulation.hold"),
        ({"on_out_of_range": "halt"}, "not a choice"),
    ],
)
def test_bad_settings(simulation, message):
    with pytest.raises(InputError, match=message):
        read_simulation(pendulum_problem(**simulation))
