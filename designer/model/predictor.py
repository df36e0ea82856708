"""A model of the outputs in predictor form, and its fit by the prediction error.

    x⁺ = F x + G (y, u, φ(y)),     y = C x + c + e

e is the innovation. With L the columns of G for y, the plant's own matrix is A = F + L C. F is stable even
where A is not, so the same recursion runs on any log, open loop or closed, and is an observer.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from safedmd.designer.data.series import Series
from safedmd.designer.linear_algebra import scaled_least_squares
from safedmd.designer.model.recursion import recur, recur_from_rest, spectral_radius
from safedmd.protocol.arrays import Array, Mask

SLOWEST = 0.998  # of the poles of F
_WILD = 5.0  # standard deviations beyond which an innovation counts as no larger


@dataclass(frozen=True, eq=False)
class Signals:
    """Rows of (y, u, φ(y)) for `series`, with y and u in half ranges from the setpoint."""

    series: Series
    values: Array

    @property
    def p(self) -> int:
        return int(self.series.outputs.shape[1])

    @property
    def m(self) -> int:
        return int(self.series.inputs.shape[1])

    @property
    def y(self) -> Array:
        return self.values[:, : self.p]

    @property
    def u(self) -> Array:
        return self.values[:, self.p : self.p + self.m]

    def delayed(self, delays: tuple[int, ...]) -> "Signals":
        """Nobody logged what acts in an episode's first rows, so the rest of it starts anew, from an unknown state."""
        values, series = self.values.copy(), self.series
        for column, delay in enumerate(delays, self.p):
            values[:, column] = series.earlier(values[:, column], delay)
        edges = np.union1d(series.edges, np.flatnonzero(series.ages == max(delays)))
        return Signals(replace(series, edges=edges), values)

    def beside(self, columns: Array) -> "Signals":
        return replace(self, values=np.hstack([self.values, columns]))


@dataclass(frozen=True, eq=False)
class Predictor:
    F: Array
    G: Array
    C: Array
    c: Array

    @property
    def order(self) -> int:
        return len(self.F)

    @property
    def A(self) -> Array:
        return np.asarray(self.F + self.G[:, : len(self.C)] @ self.C)

    def states(self, signals: Signals) -> Array:
        return recur_from_rest(self.F, self.G, signals.values, signals.series.edges)

    def innovations(self, signals: Signals) -> Array:
        errors = signals.y - self.states(signals) @ self.C.T - self.c
        return self.without_starts(errors[..., None], signals.series)[..., 0]

    def without_starts(self, errors: Array, series: Series, whitening: Array | None = None) -> Array:
        """Errors of shape (rows, p, ...), less what each episode's unknown first state explains. In place."""
        lengths = np.minimum(np.diff(series.edges), len(self._free_motion))
        motion = self._free_motion if whitening is None else whitening @ self._free_motion
        for length in np.unique(lengths):
            basis, sizes, _ = np.linalg.svd(motion[:length].reshape(-1, self.order), full_matrices=False)
            basis = basis[:, sizes > 1e-9 * sizes[0]]
            rows = series.edges[:-1][lengths == length, None] + np.arange(length)
            part = errors[rows].reshape(len(rows), len(basis), -1)
            errors[rows] = (part - basis @ (basis.T @ part)).reshape(*rows.shape, *errors.shape[1:])
        return errors

    @cached_property
    def _free_motion(self) -> Array:
        """C Fᵏ, until it has faded."""
        drive = np.zeros((self.order + int(10 / (1 - min(spectral_radius(self.F), SLOWEST))), *self.C.T.shape))
        drive[0] = self.C.T
        return recur(self.F.T, drive)[1:].transpose(0, 2, 1)

    def sensitivities(self, drivers: Array, series: Series, whitening: Array) -> Array:
        """(rows, p, n × drivers): the change in the whitened prediction as each driver is added to each state."""
        rows, p = len(drivers), len(self.C)
        drive = (whitening @ self.C).T[None, :, :, None] * drivers[:, None, None, :]
        return recur(self.F.T, drive, series.edges).transpose(0, 2, 1, 3).reshape(rows, p, -1)

    def with_delays(self, delays: tuple[int, ...]) -> "Predictor":
        """The same model for inputs that are not yet delayed: each waits in a row of further states."""
        n, p, extra = self.order, len(self.C), sum(delays)
        F, G = np.pad(self.F, (0, extra)), np.pad(self.G, ((0, extra), (0, 0)))
        for column, (first, delay) in enumerate(zip(n + np.cumsum([0, *delays[:-1]]), delays, strict=True), p):
            if delay:
                F[:n, first + delay - 1], G[:n, column], G[first, column] = self.G[:, column], 0, 1
                F[first + 1 : first + delay, first : first + delay - 1] = np.eye(delay - 1)
        return Predictor(F, G, np.pad(self.C, ((0, 0), (0, extra))), self.c)

    def normalised(self, signals: Signals) -> "Predictor":
        """In coordinates in which the logged states are uncorrelated and about as large as the outputs."""
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(self.states(signals).T)))
        basis = axes * np.sqrt(np.maximum(variances, 1e-12 * variances[-1]) + 1e-300) / signals.y.std()
        return Predictor(np.linalg.solve(basis, self.F @ basis), np.linalg.solve(basis, self.G), self.C @ basis, self.c)


def whitener(errors: Array) -> Array:
    """The matrix that gives these errors unit covariance."""
    moments = errors.T @ errors / len(errors)
    return np.linalg.inv(np.linalg.cholesky(moments + 1e-12 * np.diag(np.diag(moments)) + 1e-30 * np.eye(len(moments))))


def error_size(errors: Array) -> float:
    """The log of the innovations' typical size, with wild ones cut back."""
    weights = _weights(errors @ whitener(errors).T)
    return float(-np.log(np.diag(whitener(errors * weights[:, None]))).mean())


def _weights(whitened: Array) -> Array:
    sizes = np.sqrt((whitened**2).mean(axis=1))
    return np.asarray(np.sqrt(_WILD / np.maximum(sizes, _WILD)))


@dataclass(frozen=True, eq=False)
class Linearised:
    """The whitened innovations, and how the predictions move with each unknown."""

    model: Predictor
    errors: Array
    jacobian: Array
    whitening: Array

    @classmethod
    def about(cls, model: Predictor, signals: Signals, rows: Mask) -> "Linearised":
        errors, x, p = model.innovations(signals), model.states(signals), signals.p
        whitening = whitener(errors[rows])
        # F changes by feeding e back. With changes in G and C, that reaches every model nearby.
        drivers = np.hstack([errors, signals.values - signals.values.mean(axis=0)])
        readout = np.hstack([x - x.mean(axis=0), np.ones((len(x), 1))])
        direct = (whitening[None, :, :, None] * readout[:, None, None, :]).reshape(len(x), p, -1)
        jacobian = np.concatenate([model.sensitivities(drivers, signals.series, whitening), direct], axis=2)
        return cls(model, errors @ whitening.T, model.without_starts(jacobian, signals.series, whitening), whitening)

    def moved(self, step: Array, signals: Signals) -> Predictor:
        """Its constant is yet to be fitted."""
        model, p = self.model, signals.p
        split = model.order * (p + signals.values.shape[1])
        feeding, G = np.split(step[:split].reshape(model.order, -1), [p], axis=1)
        G[:, :p] += feeding
        C = model.C + step[split:].reshape(p, -1)[:, :-1]
        return Predictor(model.F - feeding @ C, model.G + G, C, model.c)


def centred(model: Predictor, signals: Signals, rows: Mask) -> tuple[Predictor, float]:
    """With the constant that fits best, and the size of its error. That is infinite if the predictor is unstable."""
    if not spectral_radius(model.F) <= SLOWEST:
        return model, np.inf
    p = signals.p
    errors = (signals.y - model.states(signals) @ model.C.T)[..., None]
    both = np.concatenate([errors, np.broadcast_to(np.eye(p), (len(errors), p, p))], axis=2)
    both = model.without_starts(both, signals.series)[rows]
    flat = both.reshape(-1, p + 1)
    c = scaled_least_squares(flat[:, 1:], flat[:, 0])
    return replace(model, c=c), error_size(both[..., 0] - both[..., 1:] @ c)


def refine(model: Predictor, signals: Signals, rows: Mask, rounds: int = 12) -> tuple[Predictor, float]:
    """Levenberg–Marquardt on the innovations of `rows`: the model, and the size of its error."""
    (model, size), damping = centred(model.normalised(signals), signals, rows), 1e-6
    for _ in range(rounds):
        local = Linearised.about(model, signals, rows)
        weights = _weights(local.errors[rows])[:, None]
        jacobian = (local.jacobian[rows] * weights[..., None]).reshape(-1, local.jacobian.shape[2])
        gram = jacobian.T @ jacobian
        scales = np.sqrt(np.diag(gram)) + 1e-150
        curvatures, axes = np.linalg.eigh(gram / np.outer(scales, scales))
        slopes = axes.T @ (jacobian.T @ (local.errors[rows] * weights).ravel() / scales)
        for _ in range(8):
            step = axes @ (slopes / (np.abs(curvatures) + damping)) / scales
            trial, smaller = centred(local.moved(step, signals), signals, rows)
            if smaller < size:
                break
            damping *= 20
        else:
            break
        model, gain, size, damping = trial, size - smaller, smaller, max(damping / 50, 1e-12)
        if gain < 5e-4 and damping < 1e-6:
            break
    return model, size
