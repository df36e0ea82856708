"""The error of an output model, split into what grows with the signals and what does not.

What grows is the doubt in the long correction, and the remainder: whatever of the innovations is explained by
pushes on the inputs that depend nonlinearly on y and u. Dry friction is one such push. Its size stays bounded,
but the logs make it look like damping, which larger moves will lack; that much of it grows too.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammainccinv

from safedmd.designer.linear_algebra import scaled_least_squares
from safedmd.designer.model.output_model import OutputModel, Residuals
from safedmd.designer.model.recursion import recur
from safedmd.protocol.arrays import Array, Indices, Mask

LEAST_GAIN = 0.08  # no actuator is taken to be more constant than this
MOST_GAIN = 0.25  # beyond this, friction may be hiding what a rig that does not settle by itself is like
_UNSEEN_GAIN = 0.08  # how much a gain is taken to vary where the logs cannot tell, as with two input levels
_WEAK_DOUBT = 0.25  # about one standard deviation
_EVIDENT = 3.0  # standard deviations
_DEVIATIONS = 1.0  # added to the remainder's estimate, whose largest value over a box is biased upwards already


@dataclass(frozen=True, eq=False)
class GrowingError:
    """On the box of outputs from `low` to `high`, between any two runs, and summed in squares over time:

    the whitened innovations differ by at most ‖doubt·bank‖, and input j is pushed by at most
    gain_j·|u_j| + ‖stiffness_j ∘ y‖ + ‖drag_j ∘ (the step of y)‖.

    With `joins_inputs`, a push is added to its input, so that the correction and its doubt see both alike. A delay
    changes no sum of squares, so it may be added before the delay. Without, it reaches the short model only,
    which is the smaller bound where the logged inputs are mostly feedback.
    """

    low: Array
    high: Array
    doubt: Array
    gain: Array
    stiffness: Array
    drag: Array
    joins_inputs: bool = True

    @classmethod
    def weak(cls, low: Array, high: Array, doubt: Array, m: int) -> "GrowingError":
        """For when no controller bears the whole error: hardly more than the model itself."""
        return cls(low, high, _WEAK_DOUBT * doubt, np.full(m, LEAST_GAIN), *np.zeros((2, m, len(low))))

    @property
    def is_weak(self) -> bool:
        """Logs always leave some doubt in the stiffness."""
        return not self.stiffness.any()


@dataclass(frozen=True, eq=False)
class Estimate:
    """Coefficients, with a covariance that allows for errors that go together within a block."""

    value: Array
    covariance: Array

    @classmethod
    def of(cls, columns: Array, w: Array, nuisance: Array, blocks: Indices, prior: Array | float = 1e3) -> "Estimate":
        """For w (rows, p) on columns (rows, p, k), beside regressors that each output has its own coefficients for."""
        both = np.concatenate([w[..., None], columns], axis=2).reshape(len(w), -1)
        both, nuisance = both - both.mean(axis=0), nuisance - nuisance.mean(axis=0)
        both = (both - nuisance @ scaled_least_squares(nuisance, both)).reshape(*w.shape, -1)
        w, columns = both[..., 0], both[..., 1:]
        flat, ridge = columns.reshape(w.size, -1), np.diag(np.ones(columns.shape[2]) / np.square(prior))
        inverse = _inverse(flat.T @ flat / w.var() + ridge)
        value = inverse @ (flat.T @ w.ravel()) / w.var()
        scores = _block_sums(np.einsum("rpk,rp->rk", columns, w - columns @ value), blocks) / w.var()
        sandwich = inverse @ (scores.T @ scores + ridge) @ inverse
        return cls(value, larger(inverse, sandwich))

    def evident(self) -> "Estimate":
        """Only the coefficients that stand out of their doubt, taken as exact."""
        return Estimate(self.value * (self.value**2 > _EVIDENT**2 * np.diag(self.covariance)), 0 * self.covariance)

    def along(self, rows: Array) -> tuple[Array, Array]:
        """The values of rows·coefficients, and their standard deviations."""
        return rows @ self.value, np.sqrt(np.abs(((rows @ self.covariance) * rows.conj()).sum(axis=-1)))


def larger(first: Array, second: Array) -> Array:
    """A covariance that is at least as large as each."""
    factor = np.linalg.cholesky(first + 1e-12 * np.diag(np.diag(first)))
    sizes, axes = np.linalg.eigh(np.linalg.solve(factor, np.linalg.solve(factor, second).T))
    return np.asarray((factor @ axes * np.maximum(sizes, 1)) @ (factor @ axes).T)


def _inverse(gram: Array) -> Array:
    scales = np.outer(*[np.sqrt(np.diag(gram))] * 2)
    inverse = np.linalg.inv(gram / scales + 1e-11 * np.eye(len(gram))) / scales
    return np.asarray((inverse + inverse.T) / 2)


def _block_sums(values: Array, blocks: Indices) -> Array:
    return np.add.reduceat(values, np.flatnonzero(np.diff(blocks, prepend=-1)))


def doubt(residuals: Residuals, rows: Mask, delta: float) -> Array:
    """W such that, with confidence 1 − δ at all frequencies, a correction fitted to `rows` errs by under ‖W·bank‖.

    W is large in every direction that the logs did not excite.
    """
    bank, w = residuals.bank[rows] - residuals.bank[rows].mean(axis=0), residuals.w[rows]
    (count, width), p = bank.shape, w.shape[1]
    gram = bank.T @ bank
    whitening = np.linalg.inv(np.linalg.cholesky(gram + np.diag(1e-14 * np.diag(gram) + 1e-30)))
    white = bank @ whitening.T
    left = w - w.mean(axis=0) - white @ (white.T @ w)
    variance = np.linalg.eigvalsh(left.T @ left)[-1] / max(count - width, 1)
    scores = _block_sums((white[:, :, None] * left[:, None, :]).reshape(count, -1), residuals.series.blocks[rows])
    variance = max(variance, (scores**2).sum() / (width * p))
    # At one frequency the error is a complex Gaussian p × p matrix, whose squared norm has about this gamma tail.
    frequencies = width / (p + residuals.signals.m)
    return np.asarray(np.sqrt(variance * gammainccinv(2 * p - 1, delta / frequencies)) * whitening)


def pushes(model: OutputModel, residuals: Residuals, features: Array) -> Array:
    """(rows, p, m × k): what each of the features (rows, m, k) would add to w, as a push on its input."""
    short, series, whitening = model.short, residuals.series, np.linalg.inv(model.noise).astype(float)
    drive = short.G[None, :, model.p : model.p + model.m, None] * features[:, None]
    responses = whitening @ short.C @ recur(short.F, drive.reshape(len(features), short.order, -1), series.edges)
    return short.without_starts(responses, series, whitening)


@dataclass(frozen=True, eq=False)
class Remainder:
    """`estimate` has, for each input, a coefficient for each smooth feature and then for each output's friction.

    Each feature counts only by what `linear`, its best linear fit over the logs, leaves of it. `unexplained` is
    what the remainder leaves of the innovations, and `rubbing` has the features of friction.
    """

    estimate: Estimate
    centre: Array
    spread: Array
    linear: Array
    damping: Array
    visited: Array
    unexplained: Array
    rubbing: Array

    @classmethod
    def of(cls, model: OutputModel, residuals: Residuals, rows: Mask) -> "Remainder":
        p, m, signals = model.p, model.m, residuals.signals.delayed(model.delays)
        points = signals.values[:, : p + m]
        centre, spread = points[rows].mean(axis=0), 2 * points[rows].std(axis=0) + 1e-12
        points = (points - centre) / spread
        smooth = _features(points, p).reshape(len(points), -1)
        linear = scaled_least_squares(points[rows], smooth[rows] - smooth[rows].mean(axis=0))
        smooth = (smooth - smooth[rows].mean(axis=0) - points @ linear).reshape(len(points), m, -1)
        x, short = model.short.states(signals), model.short
        steps = (x @ short.F.T + signals.values @ short.G.T - residuals.short @ short.G[:, :p].T - x) @ short.C.T
        signs = np.tanh(steps / (0.1 * steps[rows].std(axis=0) + 1e-300))
        damping = (signs * steps)[rows].sum(axis=0) / ((steps[rows] ** 2).sum(axis=0) + 1e-300)
        rubbing = signs - damping * steps
        features = np.concatenate([smooth, np.repeat(rubbing[:, None], m, axis=1)], axis=2)
        prior = np.hstack([_UNSEEN_GAIN * spread[p:, None] * np.ones(2 * p + 2), np.ones((m, 3 * p))])
        prior[:, : 2 * p] *= 4
        columns, w, blocks = pushes(model, residuals, features), residuals.w, residuals.series.blocks
        estimate = Estimate.of(columns[rows], w[rows], residuals.bank[rows], blocks[rows], prior.ravel())
        visited = points[rows][:: rows.sum() // 600 + 1]
        return cls(estimate, centre, spread, linear, damping, visited, w - columns @ estimate.value, rubbing)

    @property
    def friction(self) -> Array:
        """(m, p): the push on each input that follows the sign of each output's motion, where one shows."""
        p = len(self.damping)
        return np.abs(self.estimate.evident().value.reshape(len(self.centre) - p, -1)[:, -p:])

    def over(self, low: Array, high: Array, doubt: Array, tracked: tuple[int, ...]) -> GrowingError:
        """Where the logs reach, all that they cannot rule out. Beyond them, the trends that they show."""
        p, (y, u) = len(low), np.split(self.visited, [len(low)], axis=1)
        box = (np.array([low, high]) - self.centre[:p]) / self.spread[:p]
        # A narrow box for a tracked output says nothing of how hard the rig will be driven inside it.
        beyond = np.delete(np.maximum(box[0] - y, y - box[1]), tracked, axis=1).max(axis=1, initial=0)
        inside = beyond <= max(np.quantile(beyond, 0.1), 0)
        ends = np.quantile(y, [0.01, 0.99], axis=0)
        stretch = np.maximum(
            np.where(y < 0, box[0] / np.minimum(ends[0], -1e-9), box[1] / np.maximum(ends[1], 1e-9)), 1
        )
        logged, further = (np.hstack([each.clip(*box), u])[inside] for each in (y, y * stretch))
        slopes = np.maximum(self._slopes(self.estimate, logged), self._slopes(self.estimate.evident(), further))
        gain = np.maximum(np.diag(slopes[:, p:]), LEAST_GAIN)
        return GrowingError(low, high, doubt, gain, slopes[:, :p], self.friction * self.damping)

    def _slopes(self, estimate: Estimate, points: Array) -> Array:
        """(m, p + m): the steepest slope of each input's push, at all but the rarest of these points."""
        p, m = len(self.damping), len(self.centre) - len(self.damping)
        slopes = np.zeros((m, p + m))
        for axis, nudge in enumerate(1e-4 * np.eye(p + m)):
            change = (_features(points + nudge, p) - _features(points - nudge, p)) / 2e-4
            change = np.pad(change - self.linear[axis].reshape(m, -1), ((0, 0), (0, 0), (0, p))) / self.spread[axis]
            for j in range(m):
                value, deviation = estimate.along((change * (np.arange(m) == j)[:, None]).reshape(len(points), -1))
                slopes[j, axis] = np.quantile(np.abs(value) + _DEVIATIONS * deviation, 0.98)
        return slopes


def _features(points: Array, p: int) -> Array:
    """(rows, m, 4 p + 2): first those that change the input's gain, then those of the outputs alone."""
    y, u = points[:, None, :p], points[:, p:, None]
    ones = np.ones_like(u)
    return np.concatenate([u * y, u * y**2, u**2 / 2, u * np.abs(u), ones * y**2, ones * y**3], axis=2)
