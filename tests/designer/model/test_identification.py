import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import dlsim

from safedmd.designer.data.series import Series
from safedmd.designer.model.identification import identify
from safedmd.designer.model.output_model import OutputModel
from safedmd.designer.model.recursion import recur
from safedmd.designer.model.systems import FREQUENCIES, System, closed_response
from safedmd.protocol.signals import Signal


def random_system(rng, n, inputs, outputs, through=1.0):
    A = rng.normal(size=(n, n))
    A *= 0.8 / np.abs(np.linalg.eigvals(A)).max()
    return System(
        A,
        *(
            rng.normal(size=shape) * size
            for shape, size in (((n, inputs), 1), ((outputs, n), 1), ((outputs, inputs), through))
        ),
    )


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 5))
def test_runs_responses_and_feedback_agree_with_their_definitions(seed, n):
    rng = np.random.default_rng(seed)
    plant, law, inputs = random_system(rng, n, 3, 3, 0.0), random_system(rng, 2, 2, 1), rng.normal(size=(40, 3))
    assert plant.run(inputs) == pytest.approx(dlsim((plant.A, plant.B, plant.C, plant.D, 1), inputs)[1])
    direct = plant.C @ np.linalg.inv(np.exp(1j * FREQUENCIES[70]) * np.eye(n) - plant.A) @ plant.B
    assert plant.response()[70] == pytest.approx(direct)
    assert plant.closed_by(law).response() == pytest.approx(closed_response(plant.response(), law.response()), rel=1e-6)


def test_each_episode_starts_afresh():
    assert recur(np.eye(1), np.ones((5, 1)), np.array([0, 3, 5])).ravel().tolist() == [0, 1, 2, 0, 1]


def test_an_unstable_plant_is_recovered_from_noisy_feedback():
    """Three states, two outputs, and a second input that acts three samples late and rests at 0.3."""
    A = np.array([[1.03, 0.1, 0], [0, 0.8, 0.1], [0, 0, 0.6]])
    B, C = np.array([[0.1, 0], [0, 0], [0.1, 0.5]]), np.eye(2, 3)
    rng, x, y, u = np.random.default_rng(0), np.zeros(3), np.zeros((6000, 2)), np.full((6003, 2), [0, 0.3])
    dither = np.repeat(rng.uniform(-0.3, 0.3, (2000, 2)), 3, axis=0)
    for k in range(6000):
        y[k] = C @ x + rng.normal(0, 0.01, 2)
        u[k + 3] = np.array([-2 * y[k, 0], 0.3]) + dither[k]
        x = A @ x + B @ [u[k + 3, 0], u[k, 1] - 0.3] + rng.normal(0, 0.003, 3)
    series = Series(y, u[3:], np.array([0, 6000]))
    outputs, inputs = (Signal("a", -1, 1), Signal("b", -1, 1)), (Signal("p", -1, 1), Signal("q", -1, 1))
    found = next(identify(series, outputs, inputs, None, None))
    assert (found.predictor.order, found.dictionary.observables) == (3, ())
    assert found.delays in ((0, 3), (0, 4))  # it takes one more sample to reach an output
    assert np.sort(np.linalg.eigvals(found.predictor.A).real) == pytest.approx([0.6, 0.8, 1.03], abs=0.06)
    model = OutputModel.fit(found, inputs, series)
    assert model.rest(model.plain, (0, 1))[1] == pytest.approx([0, 0.3], abs=0.01)
    moved, w = model.about(np.array([0.1, 0.3])), model.residuals(series).w
    assert moved.residuals(series).w == pytest.approx(w, abs=1e-6)
