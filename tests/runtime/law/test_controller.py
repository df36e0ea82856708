import copy
import gc
import pickle
import subprocess
import sys
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from safedmd.protocol import InputError
from safedmd.protocol.signals import Signal, highs, lows, setpoints
from safedmd.runtime import Controller, Status
from safedmd.runtime.export.region import sample_region
from support.controllers import pendulum_controller
from support.laws import filtered_controller, make_controller, printed_formula, random_controller, step_at

X, U = [Signal("x", -2, 2)], [Signal("u", -4, 6, 1.0)]


def test_the_status_numbers_never_change():
    assert {status.name: status.value for status in Status} == {
        "GOOD": 0,
        "CLIPPED": 1,
        "OUTSIDE_REGION": 2,
        "SINGULAR": 3,
        "UNDEFINED": 4,
        "NOT_FINITE": 5,
    }


@pytest.mark.parametrize(("n", "size", "m"), [(2, 3, 1), (4, 10, 2), (3, 7, 3), (12, 30, 4)])
def test_the_kernel_agrees_with_the_printed_formula(n, size, m):
    for seed in range(3):
        file = random_controller(n, size, m, seed)
        controller = Controller(file)
        for x in sample_region(file, 50):
            z = file.dictionary.lift(x)
            status, u = step_at(controller, x)
            assert status == Status.GOOD
            np.testing.assert_allclose(u, printed_formula(file, z), rtol=1e-12, atol=1e-12)
            assert controller.level == pytest.approx(z @ file.lyapunov.P_inverse @ z, rel=1e-12)


def test_the_solve_pivots():
    file = random_controller(3, 7, 3)
    x = setpoints(file.states) + 0.1
    z = file.dictionary.lift(x)
    matrix = np.array([[0, 2, 0], [0, 0, 0.5], [3, 0, 0]])  # nothing on its diagonal
    planted = replace(file, K_w=np.kron(np.eye(3) - matrix, z / (z @ z)))
    expected = setpoints(file.inputs) + np.linalg.solve(matrix, file.K @ z)
    np.testing.assert_allclose(Controller(planted)(x), expected, rtol=1e-12)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_a_singular_matrix_is_found_in_any_units(scale):
    file = random_controller(4, 10, 2)
    x = setpoints(file.states) + 0.05
    z, units = file.dictionary.lift(x), np.array([1, scale])
    inputs = (file.inputs[0], Signal("u1", -100 * scale, 100 * scale))
    for corner, expected in [(4.0, Status.SINGULAR), (4 + 1e-9, Status.SINGULAR), (5.0, Status.GOOD)]:
        matrix = np.array([[1, 2], [2, corner]]) * units[:, None] / units
        K_w = np.kron(np.eye(2) - matrix, z / (z @ z))
        controller = Controller(replace(file, inputs=inputs, K=file.K * units[:, None], K_w=K_w))
        assert step_at(controller, x)[0] == expected


@pytest.mark.parametrize(
    ("x", "status", "u"),
    [
        (0.0, Status.GOOD, 1.0),
        (0.5, Status.GOOD, 1 + 2 * 0.5 / 0.5),
        (0.9, Status.CLIPPED, 6.0),
        (1.0, Status.SINGULAR, 1.0),
        (1 + 1e-9, Status.SINGULAR, 1.0),
        (1.1, Status.CLIPPED, -4.0),
        (-1.5, Status.GOOD, 1 - 3 / 2.5),
        (-1.5 - 1e-13, Status.GOOD, 1 - 3 / 2.5),
        (-1.501, Status.OUTSIDE_REGION, 1 - 3.002 / 2.501),
        (1.6, Status.OUTSIDE_REGION, -4.0),
        (-5.0, Status.UNDEFINED, 1.0),
        (np.nan, Status.NOT_FINITE, 1.0),
        (-np.inf, Status.NOT_FINITE, 1.0),
    ],
)
def test_each_status_and_its_input(x, status, u):
    """u = 1 + 2x / (1 − x) in [−4, 6], certified for |x| ≤ 1.5, with an observable that ends at −4."""
    controller = Controller(make_controller(X, ["log(x + 4)"], U, [[2, 0]], [[1, 0]], [[1 / 1.5**2]]))
    assert step_at(controller, [x]) == (status, pytest.approx([u]))
    assert step_at(controller, [0.5]) == (Status.GOOD, [3.0])


def test_nothing_is_clipped_or_guarded_that_was_not_promised():
    controller = Controller(make_controller(X, [], U, [[2]], enforce_ranges=False))
    assert step_at(controller, [100.0]) == (Status.GOOD, [201.0])
    assert np.isnan(controller.level)
    assert step_at(controller, [1e308]) == (Status.UNDEFINED, [1.0])
    with pytest.raises(InputError, match="uncertified"):
        controller.lyapunov([0.0])


@given(st.lists(st.lists(st.floats(), min_size=4, max_size=4), min_size=1, max_size=4))
def test_the_input_is_always_finite_and_in_range(samples):
    for file in (random_controller(4, 10, 2), filtered_controller()):
        controller = Controller(file)
        for x in samples:
            _, u = step_at(controller, x[: len(controller.state)])
            assert (lows(file.inputs) <= u).all()
            assert (u <= highs(file.inputs)).all()


@pytest.mark.parametrize("time_constant", [0.0, 0.03])
def test_filters_and_memory_match_scipy(time_constant):
    controller = Controller(filtered_controller(time_constant))
    angle = 0.5 + 0.3 * np.sin(np.arange(50) / 7)
    pole = time_constant / (time_constant + 0.01)
    speed = lfilter([(1 - pole) / 0.01], [1, -pole], np.diff(angle, prepend=angle[0]))
    for _ in range(2):
        inputs = np.array([controller([value]) for value in angle])
        np.testing.assert_allclose(inputs, np.c_[speed, lfilter([1], [1, -0.5], angle)], atol=1e-13)
        controller.reset()


@pytest.mark.parametrize("time_constant", [0.0, 0.03])
@pytest.mark.parametrize("bad", [None, np.nan, np.inf, 1e308, -1e6])
def test_a_gap_or_a_glitch_does_not_kick_the_filter(time_constant, bad):
    whole, gapped = (Controller(filtered_controller(time_constant)) for _ in range(2))
    for k in range(10):
        expected = whole([0.02 * k])[0]
        if k not in (3, 4, 5):
            assert gapped([0.02 * k])[0] == pytest.approx(expected, rel=1e-12)
        elif bad is None:
            gapped.skip()
        else:
            assert step_at(gapped, [bad])[0] != Status.GOOD


def test_the_input_that_was_sent_is_the_one_remembered():
    controller = Controller(filtered_controller())
    controller([1.0])
    controller.sent([0, 10])
    assert controller([1.0])[1] == 6.0
    controller.input[:] = 77  # scratch space for the caller, not the memory
    assert controller([1.0])[1] == 4.0
    with pytest.raises(InputError, match="finite"):
        controller.sent([0, np.nan])
    for samples in (-1, 0.5, None):
        with pytest.raises(InputError, match="whole number"):
            controller.skip(samples)


def test_lyapunov_takes_whole_or_measured_states_and_passes_no_sample():
    controller = Controller(filtered_controller(0.0))
    assert controller.lyapunov([25, 1, 50]) == pytest.approx(0.75)
    assert controller.lyapunov([1]) == pytest.approx(0.25)
    controller([0.75]), controller([1.0]), controller.sent([0, 50])
    assert controller.lyapunov(1.0) == pytest.approx(0.75)
    assert controller([1.0])[0] == 0
    assert controller.lyapunov([np.nan]) == np.inf


@pytest.mark.parametrize(
    "x", [[1, 0], (1.0, 0), np.float32([1, 0]), np.array([[1.0], [0.0]]), np.array([1.0, 9, 0, 9])[::2]]
)
def test_a_call_takes_what_users_have_and_returns_a_new_array(x):
    file = pendulum_controller()
    controller = Controller(file)
    u = controller(x)
    controller([0, 0])
    np.testing.assert_allclose(u, file.law(np.array([1.0, 0.0])))
    assert u.shape == (1,)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (1.0, r"\(theta, omega\) in shape \(2,\), found \(\)"),
        ([1.0], "shape"),
        ([1, 2, 3], "shape"),
        (np.zeros((2, 2)), "shape"),
        (["1", "2"], "real numbers"),
        ([1j, 0], "real numbers"),
        ([[1], [1, 2]], "real numbers"),
        (None, "real numbers"),
        ([np.nan, 0], "NaN or infinite"),
    ],
)
def test_a_call_refuses(x, message):
    with pytest.raises(InputError, match=message):
        Controller(pendulum_controller())(x)


def test_rebinding_cannot_disconnect_the_kernel():
    controller = Controller(pendulum_controller())
    state, expected = controller.state, controller([0.3, 0.1])
    controller.reset()
    controller.state = np.array([0.3, 0.1])
    assert (controller.step(), controller.input) == (0, expected)
    assert controller.state is state
    with pytest.raises(AttributeError):
        controller.input = np.zeros(1)


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy, lambda c: pickle.loads(pickle.dumps(c))])
def test_a_copy_carries_on_by_itself(clone):
    original = Controller(filtered_controller())
    original([0.1]), original([0.2])
    twin = clone(original)
    np.testing.assert_array_equal(twin([0.4]), original([0.4]))
    twin([1.0])
    assert original.state == [0.4]


def test_a_subclass_can_wrap_step():
    class Doubled(Controller):
        def step(self):
            status = super().step()
            self.input[:] *= 2
            return status

    assert Doubled(pendulum_controller())([0.1, 0]) == 2 * Controller(pendulum_controller())([0.1, 0])


def test_step_outlives_its_controller():
    step = Controller(pendulum_controller()).step
    gc.collect()
    litter = [np.full(size, np.nan) for size in range(60, 120) for _ in range(10)]
    assert step() == Status.GOOD
    assert np.isnan(np.concatenate(litter)).all()


def test_a_step_allocates_nothing():
    controller = Controller(random_controller(4, 10, 2))
    samples = iter([None] * 1000)
    tracemalloc.start()  # Numba allocates through Python's allocator, so this sees the kernel too
    for _ in samples:
        controller.step()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak == 0


def test_the_runtime_imports_none_of_the_designers_libraries():
    script = "import sys, safedmd.runtime; print(*{'cvxpy', 'matplotlib', 'pandas', 'polars'} & set(sys.modules))"
    done = subprocess.run([sys.executable, "-P", "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == ""
