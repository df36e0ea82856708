"""How closely a loop on measured states holds them against the noise of its data."""

import numpy as np

from safedmd.designer.data.features import polynomial_terms
from safedmd.designer.data.noise import SmoothFit
from safedmd.designer.data.samples import Samples
from safedmd.designer.model.linear import Dynamics, jacobians
from safedmd.designer.model.recursion import spectral_radius
from safedmd.designer.model.systems import System
from safedmd.designer.problem.box import Box
from safedmd.designer.validation.linear_law import LinearLaw
from safedmd.designer.validation.settling import replayed_peak
from safedmd.protocol.arrays import Array
from safedmd.protocol.files.controller_file import ControllerFile


def state_band(controller: ControllerFile, model: Dynamics, samples: Samples, box: Box, delta: float) -> Array | None:
    """In physical units. The smooth part of the residuals is in the proof; the rest is replayed through the loop."""
    samples, n, m = samples.thinned(20_000), box.n, len(controller.inputs)
    w, residuals = (
        box.relative(samples.states, samples.inputs),
        samples.successors - model.step(samples.states, samples.inputs),
    )
    features = np.hstack([np.ones((len(w), 1)), polynomial_terms(w, len(w))])
    fit, constant = SmoothFit.of(features, residuals, samples.blocks), np.eye(1, features.shape[1])
    A, B = jacobians(model, box)
    A, B = A * box.states[:, None] / box.states, B * box.states[:, None] / box.inputs
    if controller.delay:
        A, B = np.block([[A, B], [np.zeros((m, n + m))]]), np.eye(n + m, m, -n)
    sensors, law = (
        np.eye(n, len(A))[[state.source is None for state in controller.states[:n]]],
        LinearLaw.of(controller),
    )
    C = np.vstack([np.eye(n, len(A)), sensors])
    plant = System(A, np.hstack([np.eye(len(A), n), B]), C, np.zeros((len(C), n + m)))
    feedback = System(law.A, law.B, law.C, law.D).part(slice(None), slice(len(sensors)))
    loop = plant.closed_by(feedback).part(slice(n), slice(n))
    if not spectral_radius(loop.A) < 1:
        return None
    steady = loop.C @ np.linalg.solve(np.eye(len(loop.A)) - loop.A, loop.B)
    drift = np.abs(steady @ fit.value(constant)[0]) + 2 * fit.leverage(constant) * np.linalg.norm(
        steady * fit.deviations, axis=1
    )
    return np.asarray(replayed_peak(loop.run(fit.leftover), delta) + drift)
