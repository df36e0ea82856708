"""What the plots draw, against closed forms and planted values."""

import dataclasses
import functools
import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from safedmd.designer import InputError, Problem, design
from safedmd.designer.report import plot_prediction, plot_region, plot_residuals, plot_response, plot_run, plot_timing
from safedmd.designer.report.portrait import Portrait, natural_planes
from safedmd.designer.report.run import extremes
from safedmd.designer.report.subject import Subject
from safedmd.examples import example_path
from safedmd.protocol.run_log.records import Event
from support.reports import line, new_axis, pendulum_design, pendulum_problem, run_log


@functools.cache
def two_carts():
    """The states are listed so that a position is not next to its velocity."""
    states = {"p": [4, 8], "q": [-1e-6, 1e-6], "v": [-2, 3], "w": [-1e-6, 1e-6]}
    dynamics = {"p": "v", "q": "w", "v": "f", "w": "1e-6*(g + 0.2*(p - 5))"}
    inputs, data = {"f": [-3, 3], "g": [-3, 3]}, {"samples": 200}
    return design(
        Problem(dt=0.05, states=states, inputs=inputs, setpoint={"p": 5}, plant={"dynamics": dynamics}, data=data)
    )


def test_the_outline_is_where_v_is_one():
    controller = pendulum_design().controller
    axis = plot_region(new_axis(), controller)
    (outline,) = [each for each in axis.collections if not each.filled]
    points = outline.get_paths()[0].vertices
    assert len(points) > 100
    np.testing.assert_allclose(np.einsum("ki,ij,kj->k", points, controller.lyapunov.P_inverse, points), 1, atol=1e-3)
    assert {"certified region", "converges in simulation", "data", "ranges"} <= {
        text.get_text() for text in axis.get_legend().texts
    }


def test_paths_are_those_of_the_true_plant():
    controller = pendulum_design().controller
    path = line(plot_region(new_axis(), controller), "closed loop")[:30]
    for state, successor in itertools.pairwise(path):
        u = controller.law(state)[0]
        exact = solve_ivp(lambda _, x, u=u: [x[1], 9.81 * np.sin(x[0]) - 0.01 * x[1] + u], (0, 0.01), state, rtol=1e-9)
        np.testing.assert_allclose(successor, exact.y[:, -1], atol=1e-6)


def test_the_converging_set_ends_where_the_input_can_no_longer_hold_the_plant():
    plant = {"dynamics": {"x": "x^3 + u"}}
    result = design(Problem(dt=0.02, states={"x": [-2, 2]}, inputs={"u": [-3, 3]}, plant=plant, data={"samples": 200}))
    grid, converged = Portrait(Subject.open(result), [(0,)]).converging((0,))
    assert np.abs(grid[converged]).max() == pytest.approx(3 ** (1 / 3), abs=0.02)
    assert converged[np.abs(grid[:, 0]) < 1.4].all()
    law = line(plot_region(new_axis(), result), "control law")
    np.testing.assert_allclose(law[:, 1], result.controller.law(law[:, :1])[:, 0])


def test_no_start_converges_to_a_setpoint_that_repels():
    heavy = pendulum_problem().replace(plant={"parameters": {"g": 25, "friction": 0.01}})
    assert not Portrait(Subject.open(pendulum_design(), heavy), [(0, 1)]).loop.converged.any()


def test_planes_pair_each_position_with_its_velocity():
    assert natural_planes(Subject.open(two_carts())) == [(0, 2), (1, 3)]


def test_the_projection_touches_the_ellipsoid_and_holds_the_paths_in_any_units():
    result = two_carts()
    axis = plot_region(new_axis(), result, states=["q", "p"])
    assert (axis.get_xlabel(), axis.get_ylabel()) == ("q", "p")
    units = np.array([1, 1e-6, 1, 1e-6])
    P = np.linalg.inv(result.controller.lyapunov.P_inverse * np.outer(units, units))[np.ix_([1, 0], [1, 0])]

    def level(label):
        points = (line(axis, label) - [0, 5]) / [1e-6, 1]
        return np.einsum("ki,ij,kj->k", points, np.linalg.inv(P), points)

    np.testing.assert_allclose(level("its projection"), 1, rtol=1e-6)
    assert level("closed loop").max() <= 1 + 1e-6


def test_the_projection_of_a_region_that_is_no_ellipsoid():
    problem = Problem.load(example_path("paper-invariant")).replace(
        states={"x3": [-1, 1]}, plant={"dynamics": {"x1": "-2*x1", "x2": "x2 - x1^2 + u", "x3": "-3*x3"}}
    )
    x1, x2 = line(plot_region(new_axis(), design(problem), states=["x1", "x2"]), "its projection").T
    # The region is the ball ‖z‖² ≤ 500, and x3 only adds to that norm.
    np.testing.assert_allclose(x1**2 + x2**2 + (x2 - x1**2 / 5) ** 2, 500, rtol=0.03)


def test_v_stays_under_the_certified_decay_and_the_input_in_its_range():
    result = pendulum_design()
    tau, axis = result.summary()["time_constant"], plot_response(new_axis(), result)
    time, promise = line(axis, "certified decay").T
    np.testing.assert_allclose(promise, np.exp(-2 * time / tau))
    time, level = line(axis, "closed loop").T
    assert (level <= np.exp(-2 * time / tau) * (1 + 1e-9)).all()
    assert level[time == 0] == pytest.approx(1)
    assert 15 < np.abs(line(plot_response(new_axis(), result, signal="torque"), "closed loop")[:, 1]).max() <= 30


def test_residuals_show_a_bound_that_holds_and_one_that_does_not():
    axis = plot_residuals(new_axis(), pendulum_design())
    assert 0.1 < line(axis, "within the bound")[:, 1].max() <= 1
    assert "beyond the bound" not in axis.get_legend_handles_labels()[1]
    guessed = plot_residuals(new_axis(), design(example_path("paper-pendulum")))
    assert 30 < line(guessed, "beyond the bound")[:, 1].max() < 60


def test_predictions_run_free_and_drift_on_another_plant():
    heavier = pendulum_problem().replace(plant={"parameters": {"g": 12, "friction": 0.01}})
    own, other = (line(plot_prediction(new_axis(), pendulum_design(), problem=p), "median") for p in (None, heavier))
    assert own[-1, 1] < 2 < other[-1, 1]
    assert other[-1, 1] > 10 * other[0, 1]
    axis = plot_prediction(new_axis(), pendulum_design(), signal="theta")
    np.testing.assert_allclose(line(axis, "model"), line(axis, "plant"), atol=0.1)


def test_the_promise_of_a_run_starts_inside_the_region_and_again_at_each_join():
    log = run_log(60, decay=0.9, noise=0.01)
    log.level[:5], log.level[5], log.level[40] = 3.0, 0.81, 0.25
    log.events[40] = Event.JOINED
    log.sample[40:] -= 40
    time, promise = line(plot_run(new_axis(), log), "certified decay").T
    np.testing.assert_allclose(time, 0.01 * np.arange(5, 60))
    radius, expected = 0.9, []
    for k in range(5, 60):
        radius = 0.5 if k == 40 else radius
        expected.append(radius**2)
        radius = 0.9 * radius + 0.01
    np.testing.assert_allclose(promise, expected)


def test_one_wild_sample_and_one_miss_in_a_million_are_drawn():
    log = run_log(1_000_000)
    log.applied[654_321], log.events[123_456] = 7.0, Event.MISSED
    axis = plot_run(new_axis(), log, signal="torque")
    points = axis.lines[0].get_xydata()
    assert len(points) < 5000
    assert points[points[:, 1].argmax()] == pytest.approx([6543.21, 7.0])
    assert line(axis, "incident")[:, 0] == pytest.approx([1234.56])


@given(st.integers(1, 30_000), st.integers(0, 2**32 - 1), st.floats(0, 0.99))
def test_thinning_keeps_the_ends_and_the_extremes(count, seed, gaps):
    rng = np.random.default_rng(seed)
    values = np.where(rng.random(count) < gaps, np.nan, rng.standard_normal(count))
    values[rng.integers(count)] = 0.0
    rows = extremes(values)
    assert {0, count - 1, np.nanargmin(values), np.nanargmax(values)} <= set(rows)
    assert (np.diff(rows) > 0).all()
    assert len(rows) <= 4000


def test_the_histogram_counts_every_time_and_has_a_deadline_only_on_the_clock():
    log = run_log(500)
    log.round_trip[:20] = np.nan
    axis = plot_timing(new_axis(), log)
    assert {bars.get_label(): bars.get_data().values.sum() for bars in axis.patches} == {
        "wake-up": 500,
        "compute": 500,
        "round trip": 480,
    }
    assert line(axis, "the period")[0, 0] == 0.01
    lockstep = dataclasses.replace(log, plant=dataclasses.replace(log.plant, lockstep=True))
    assert not plot_timing(new_axis(), lockstep).lines


@pytest.mark.parametrize(
    ("plot", "options", "message"),
    [
        (plot_region, {"states": ["theta", "omgea"]}, "did you mean 'omega'"),
        (plot_region, {"states": ["theta", "theta"]}, "2 different names"),
        (plot_region, {"states": "xy"}, "2 different names"),
        (plot_response, {"signal": "force"}, "no signal 'force'"),
        (plot_prediction, {"signal": "torque"}, "no signal 'torque'"),
    ],
)
def test_unknown_signals_are_refused(plot, options, message):
    with pytest.raises(InputError, match=message):
        plot(new_axis(), pendulum_design(), **options)


@pytest.mark.parametrize("plot", [plot_response, plot_residuals, plot_prediction])
def test_a_baseline_has_no_v_and_no_model_to_plot(plot):
    with pytest.raises(InputError, match=r"no V|no model"):
        plot(new_axis(), design(pendulum_problem().replace(design={"method": "lqr"})))
