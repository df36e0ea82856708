"""Whether logs show the plant at rest at the setpoint."""

from collections.abc import Sequence

import numpy as np

from safedmd.designer.data.features import polynomial_terms
from safedmd.designer.data.noise import SmoothFit
from safedmd.designer.data.samples import Samples
from safedmd.designer.data.setpoint import no_equilibrium
from safedmd.designer.linear_algebra import distinct_columns
from safedmd.designer.model.surrogate import regressors
from safedmd.designer.problem.box import Box
from safedmd.protocol.expressions.dictionary import Dictionary
from safedmd.protocol.signals import Signal, setpoints

_DISTINCT = 1e-5  # of a term's sum of squares
_SLIGHT, _LARGE = 0.003, 0.08  # offsets, as parts of the box


def offset_in_logs(dictionary: Dictionary, inputs: Sequence[Signal], samples: Samples, box: Box) -> tuple[str, ...]:
    """Refuse logs that clearly drift at the setpoint; a slight drift is returned as missing evidence."""
    n = box.n
    # Near in the states alone: near a steady input that lies between two levels, only one of them would be left.
    around = box.scaled(np.append(np.full(n, 0.5), np.full(len(inputs), 1e6)))
    near = samples.near(around, max(2000, len(samples) // 4)).thinned(20_000)
    w, ones = box.relative(near.states, near.inputs), np.ones((len(near), 1))
    features = np.hstack([ones, polynomial_terms(w, len(w)), regressors(dictionary.lift(near.states), w[:, n:])])
    # With two levels, u² is a line in u, and would take a share of the offset.
    features = features[:, np.union1d(np.arange(1 + w.shape[1]), distinct_columns(features, _DISTINCT))]
    steps = (near.successors - near.states) / box.states
    fit = SmoothFit.of(features, steps, near.blocks)
    constant = np.eye(1, features.shape[1])
    drift = fit.value(constant)[0]
    drift[np.abs(drift) < 5 * fit.leverage(constant) * fit.deviations] = 0
    slopes = np.linalg.lstsq(np.hstack([w, ones]), steps)[0][:-1].T
    lengths = np.linalg.norm(slopes, axis=1) + 1e-300
    size = np.abs(drift / lengths).max()
    if size <= _SLIGHT:
        return ()
    push = np.linalg.lstsq(slopes[:, n:] / lengths[:, None], -drift / lengths)[0]
    holds = np.abs((slopes[:, n:] @ push + drift) / lengths).max() < 0.2 * size
    error = no_equilibrium(inputs, setpoints(inputs) + push * box.inputs if holds else None, estimated=True)
    if size > _LARGE:
        raise error
    return (f"The logs drift slightly at the setpoint, so the loop will settle beside it: {error}.",)
