"""Error bounds from a plant that can be queried: the worst case is searched for, not only sampled."""

from collections.abc import Callable
from functools import partial

import numpy as np

from safedmd.designer.bounds.error import ProportionalBound, RowBound
from safedmd.designer.bounds.worst_case import maximise, spread_over_cube
from safedmd.designer.model.state_model import StateModel
from safedmd.designer.model.surrogate import Surrogate
from safedmd.designer.problem.box import Box
from safedmd.protocol.arrays import Array
from safedmd.sim.plant import Plant

SAFETY = 1.1  # on every measured bound, for what the search missed
_STARTS = 2400
_NEAREST = 1e-5  # closer to the setpoint than this, a ratio shows only rounding

Errors = Callable[[Array, Array, Array], tuple[Array, Array]]


def worst_ratios(plant: Plant, box: Box, errors: Errors) -> Array:
    """The largest error/bound on the box, for each column of `errors(x, u, x⁺)`."""
    rng = np.random.default_rng(1)

    def ratios(w: Array) -> Array:
        states, inputs = box.physical(w)
        with np.errstate(all="ignore"):
            sizes, allowed = errors(states, inputs, plant.step(states, inputs))
            return np.where(np.abs(w).max(axis=1, keepdims=True) > _NEAREST, sizes / allowed, 0.0)

    return maximise(ratios, spread_over_cube(_STARTS, len(box.centre), rng), rng)[0]


def bound_rows(plant: Plant, model: StateModel) -> RowBound:
    """A bound on each state row, leaning on the variables that its error depends on."""
    box = model.box
    w = spread_over_cube(_STARTS, len(box.centre), np.random.default_rng(2))
    states, inputs = box.physical(w)
    with np.errstate(all="ignore"):
        residuals = np.nan_to_num(model.residuals(states, inputs, plant.step(states, inputs)), posinf=0, neginf=0)
    shape = RowBound(np.eye(box.n), _lean(w, residuals), np.eye(w.shape[1]))

    def errors(states: Array, inputs: Array, successors: Array) -> tuple[Array, Array]:
        return np.abs(model.residuals(states, inputs, successors)), shape.at(box.relative(states, inputs))

    factors = SAFETY * worst_ratios(plant, box, errors) + rounding_floor(box)
    return RowBound(shape.directions, shape.gains * factors[:, None], shape.probes)


def rounding_floor(box: Box) -> float:
    """A bound below this would be contradicted by rounding alone, most of all at a large setpoint."""
    return float(1e-15 / _NEAREST * (1 + np.abs(box.centre / box.half_widths).max()))


def _lean(w: Array, residuals: Array) -> Array:
    """For each row, gains c of small Σc² with e² ≤ Σ c²w² up to a factor, by multiplicative updates."""
    squares = w**2
    errors = (residuals / (np.abs(residuals).max(axis=0) + 1e-300)) ** 2 + 1e-30 * squares.sum(axis=1)[:, None]
    weights = np.ones((w.shape[1], residuals.shape[1]))
    for _ in range(25):
        allowed = squares @ weights
        ratios = errors / allowed
        pressure = squares.T @ ((ratios / ratios.max(axis=0)) ** 8 / allowed)
        weights *= (pressure / pressure.max(axis=0)) ** 0.25
        weights = np.maximum(weights / weights.max(axis=0), 1e-3)
    return np.asarray(np.sqrt(weights.T))


def bound_lifted(plant: Plant, surrogate: Surrogate, unit: ProportionalBound, box: Box) -> float:
    """How many times `unit` bounds the error of all the surrogate's rows."""
    return float(SAFETY * worst_ratios(plant, box, partial(unit.errors, surrogate))[0] + rounding_floor(box))
