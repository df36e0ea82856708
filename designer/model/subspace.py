"""First models of every order, and the inputs' delays, from one long regression on the past.

This is predictor-based subspace identification. Feedback in the logs does not bias it, since an input cannot
depend on an innovation that is yet to come.
"""

from dataclasses import dataclass

import numpy as np

from safedmd.designer.linear_algebra import scaled_least_squares
from safedmd.designer.model.predictor import SLOWEST, Predictor, Signals, whitener
from safedmd.protocol.arrays import Array, Mask

MOST_DELAY = 40
_LAGS = 20
_ROWS_PER_UNKNOWN = 8


def affordable_lags(signals: Signals, wanted: int, caution: int = 1) -> int:
    by_rows = len(signals.values) // (caution * _ROWS_PER_UNKNOWN * signals.values.shape[1])
    return max(min(wanted, by_rows, signals.series.typical_length // 3, 240 // signals.values.shape[1]), 2)


def past(signals: Signals, lags: int, first: int = 1) -> Array:
    """(rows, lags, signals), the latest first, about their means."""
    values = signals.values - signals.values.mean(axis=0)
    return np.stack([signals.series.earlier(values, lag) for lag in range(first, first + lags)], axis=1)


def find_delays(signals: Signals, rows: Mask) -> tuple[int, ...]:
    """For each input, how many of its latest values the outputs do not depend on."""
    lags, p = affordable_lags(signals, MOST_DELAY + 6), signals.p
    rows = rows & (signals.series.ages >= lags)
    history, y = past(signals, lags)[rows], signals.y[rows]
    delays = []
    for column in range(p, p + signals.m):
        others = np.delete(history, column, axis=2)[:, :_LAGS].reshape(len(y), -1)
        ordered = np.hstack([np.ones((len(y), 1)), others, history[:, ::-1, column], y])
        gram = ordered.T @ ordered
        factor = np.linalg.cholesky(gram + np.diag(1e-12 * np.diag(gram) + 1e-30))[-p:]
        # What each lag explains beyond all the earlier values, in variances of the innovations.
        explained = len(y) * (np.linalg.solve(factor[:, -p:], factor[:, -p - lags : -p]) ** 2).sum(axis=0)[::-1]
        chance = p * np.arange(1, lags + 1)
        shows = np.cumsum(explained) > 1.5 * chance + 4 * np.sqrt(2 * chance) + 2e-3 * explained.max()
        delays.append(min(int(np.argmax(shows)), MOST_DELAY))
    return tuple(delays)


@dataclass(frozen=True, eq=False)
class Subspace:
    """`states` has a column for each direction of the past, those that say most about the future first."""

    signals: Signals
    rows: Mask
    states: Array

    @classmethod
    def of(cls, signals: Signals, rows: Mask) -> "Subspace":
        lags = affordable_lags(signals, _LAGS)
        rows = rows & (signals.series.ages >= lags)
        history = past(signals, lags).reshape(len(rows), -1)
        history -= history[rows].mean(axis=0)
        seen, y = history[rows], signals.y[rows] - signals.y[rows].mean(axis=0)
        coefficients = scaled_least_squares(seen, y).T
        coefficients = whitener(y - seen @ coefficients.T) @ coefficients
        width = signals.values.shape[1]
        ahead = np.vstack(
            [np.pad(coefficients[:, step * width :], ((0, 0), (0, step * width))) for step in range(lags)]
        )
        axes = np.linalg.eigh(ahead @ (seen.T @ seen) @ ahead.T)[1][:, ::-1]
        return cls(signals, rows, history @ (ahead.T @ axes))

    def model(self, order: int) -> Predictor:
        """Its constant is yet to be fitted."""
        now = np.flatnonzero(self.rows[:-1] & (self.signals.series.ages[1:] > 0))
        x, values = self.states[:, :order], self.signals.values[now] - self.signals.values[now].mean(axis=0)
        C = scaled_least_squares(x[now], values[:, : self.signals.p]).T
        F, G = np.split(scaled_least_squares(np.hstack([x[now], values]), x[now + 1]).T, [order], axis=1)
        poles, modes = np.linalg.eig(F)
        if np.abs(poles).max() > SLOWEST:
            F = (modes * (poles * np.minimum(1, 0.98 / (np.abs(poles) + 1e-300))) @ np.linalg.pinv(modes)).real
        return Predictor(F, G, C, np.zeros(len(C)))
