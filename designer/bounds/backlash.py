"""Backlash in an actuator, or a valve that sticks.

It swallows the small, quick moves in the logs, so the model shows a rig that is weaker and slower than the one that
larger moves meet. A controller tuned to that model can swing from limit to limit.
"""

from dataclasses import dataclass

import numpy as np

from safedmd.designer.bounds.from_outputs import Estimate, pushes
from safedmd.designer.linear_algebra import scaled_least_squares
from safedmd.designer.model.output_model import OutputModel, Residuals
from safedmd.protocol.arrays import Array, Mask
from safedmd.protocol.expressions.jit import compile_function

_WIDTHS = np.array([0.1, 0.2, 0.4, 0.8])  # to either side, in standard deviations of the input
_EVIDENT = 5.0  # standard deviations
_LEAST_SHARE = 0.5  # of what play of that width would take: other curves in a rig leave traces of it
_SOURCE = """
@jit
def lost(u, widths):
    missing = np.zeros_like(u)
    for k in range(1, len(u)):
        for j in range(len(widths)):
            missing[k, j] = min(max(missing[k - 1, j] + u[k - 1, j] - u[k, j], -widths[j]), widths[j])
    return missing
"""


@dataclass(frozen=True, eq=False)
class Backlash:
    """`widths` are in half ranges, and 0 for inputs that show none. In moves so large that it no longer counts, the
    whitened innovations gain `hidden`·bank."""

    widths: Array
    hidden: Array

    @classmethod
    def of(cls, model: OutputModel, residuals: Residuals, rows: Mask) -> "Backlash":
        lost = compile_function(_SOURCE, "lost", "float64[:, ::1](float64[:, ::1], float64[::1])")
        u, bank = np.ascontiguousarray(residuals.signals.delayed(model.delays).u), residuals.bank[rows]
        widths, effects = np.zeros(model.m), np.zeros((int(rows.sum()), model.p, model.m))
        best = np.full(model.m, _EVIDENT)
        for tried in np.outer(_WIDTHS, u.std(axis=0)):
            columns = pushes(model, residuals, lost(u, tried)[..., None])[rows]
            estimate = Estimate.of(columns, residuals.w[rows], bank, residuals.series.blocks[rows])
            evidence = estimate.value / np.sqrt(np.diag(estimate.covariance))
            better = evidence > best
            best[better], shows = evidence[better], better * (estimate.value > _LEAST_SHARE)
            widths[better], effects[..., better] = (
                (shows * tried)[better],
                (shows * estimate.value * columns)[..., better],
            )
        return cls(widths, -scaled_least_squares(bank - bank.mean(axis=0), effects.sum(axis=2)).T)
