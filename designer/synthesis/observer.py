"""An observer with LQ feedback and integrators, in the model's units."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

from safedmd.designer.model.output_model import OutputModel
from safedmd.designer.model.systems import System
from safedmd.protocol.arrays import Array


class Knobs(NamedTuple):
    """Logarithms. `effort` weighs the inputs, `urgency` the summed errors and `calm` the outputs' steps, each
    against the outputs. `distrust` is the noise on the inputs that the observer expects beyond the logs'."""

    effort: float
    urgency: float
    calm: float
    distrust: float


@dataclass(frozen=True, eq=False)
class Servo:
    """μ = command·(s, z) and s⁺ = update·(s, z, v, u). s is the estimated state, then the summed errors."""

    command: Array
    update: Array
    tracked: tuple[int, ...]

    @property
    def size(self) -> int:
        return len(self.update)

    def unclipped(self) -> System:
        """From (z, v) to u."""
        m = len(self.command)
        command = np.pad(self.command, ((0, 0), (0, len(self.tracked))))
        update = self.update[:, :-m] + self.update[:, -m:] @ command
        return System(update[:, : self.size], update[:, self.size :], command[:, : self.size], command[:, self.size :])


class Servos:
    """The servos of one model. A search turns one knob at a time, so each Riccati equation's solutions are kept."""

    def __init__(self, model: OutputModel, tracked: tuple[int, ...]) -> None:
        self.model, self.tracked, plain, p = model, tracked, model.plain, model.p
        (self._A, self._B, self._L), self._C = model.dynamics(plain, np.zeros(p)), plain.C
        self._E, self._slopes, self._picked = (
            plain.G[:, p + model.m :],
            model.slopes(np.zeros(p)),
            np.eye(p)[list(tracked)],
        )
        self._observer_gain, self._regulator = cache(self._solve_observer), cache(self._solve_regulator)

    def design(self, knobs: Knobs) -> Servo:
        """Raises `LinAlgError` where a Riccati equation has no solution."""
        (n, m), (t, p), E, urgency = self._B.shape, self._picked.shape, self._E, np.exp(knobs.urgency)
        L, (A, B, ahead) = self._observer_gain(knobs.distrust), self._regulator(*knobs[:3])
        s, y, terms, v, u = np.split(np.eye(n + 2 * t + p + E.shape[1] + m), np.cumsum([n + t, p, E.shape[1], t]))
        bend, (X, U) = terms - self._slopes @ y, self._against_bends
        free = A @ s + np.vstack([L, urgency * self._picked]) @ (y - self._C @ s[:n])
        command = ahead @ free + (U - (ahead @ A)[:, :n] @ X) @ bend
        return Servo(command[:, : -t - m], free + B @ u + np.vstack([E @ bend, -urgency * v]), self.tracked)

    @cached_property
    def _against_bends(self) -> tuple[Array, Array]:
        """The state and input that keep the outputs, the tracked ones first, against what each observable adds."""
        weights = np.where(self._picked.any(axis=0), 1e3, 1.0)
        return _steady(self._A, self._B, self._C, self._E, np.zeros((len(weights), self._E.shape[1])), weights)

    def _solve_observer(self, distrust: float) -> Array:
        C, F, unit = self._C, self._A - self._L @ self._C, np.linalg.norm(self.model.noise)
        acting, noise = np.exp(distrust) * self.model.acting[: len(F)] / unit, self.model.noise / unit
        doubt = solve_discrete_are(F.T, C.T, acting @ acting.T, noise @ noise.T)
        return np.asarray(self._L + np.linalg.solve(C @ doubt @ C.T + noise @ noise.T, C @ doubt @ F.T).T)

    def _solve_regulator(self, effort: float, urgency: float, calm: float) -> tuple[Array, Array, Array]:
        """(A, B) with the sums, and the gain on the next state as it would be with no input."""
        (n, m), t, C = self._B.shape, len(self.tracked), self._C
        A = np.block([[self._A, np.zeros((n, t))], [np.exp(urgency) * self._picked @ C, np.eye(t)]])
        B, steps, R = (
            np.pad(self._B, ((0, t), (0, 0))),
            np.exp(calm) * C @ (self._A - np.eye(n)),
            np.exp(2 * effort) * np.eye(m),
        )
        P = solve_discrete_are(A, B, block_diag(C.T @ C + steps.T @ steps + 1e-10 * np.eye(n), np.eye(t)), R)
        return A, B, -np.linalg.solve(R + B.T @ P @ B, B.T @ P)


def resting(model: OutputModel) -> tuple[Array, Array]:
    """The state of `plain`, and the input, as matrices on z, of a rig that stands still at its reading."""
    p, plain, n = model.p, model.plain, model.short.order
    (A, B, _), C, E = model.dynamics(plain, np.zeros(p)), plain.C, plain.G[:, p + model.m :]
    y, terms = np.split(np.eye(model.dictionary.size), [p])
    x, u = _steady(A, B, C, E @ (terms - model.slopes(np.zeros(p)) @ y), y, np.ones(p))
    # What no steady input explains, such as a pendulum's tilt, is the least state that reads so and is not moving.
    rows = np.vstack([C, 10 * C @ (A - np.eye(len(A)))])[:, :n]
    x[:n] += np.linalg.solve(rows.T @ rows + 1e-5 * np.eye(n), C[:, :n].T @ (y - C @ x))
    return x, u


def offset_at_rest(model: OutputModel) -> Array:
    """What the model's constants add to that state."""
    plain, (y, u) = model.plain, model.rest(model.plain, ())
    z = model.lifted(y)
    still = np.linalg.solve(np.eye(plain.order) - plain.F, plain.G @ np.concatenate([y, u, z[model.p :]]))
    return np.asarray(still - resting(model)[0] @ z)


def _steady(A: Array, B: Array, C: Array, pushes: Array, wanted: Array, weights: Array) -> tuple[Array, Array]:
    """For each column of `pushes` on the state, the steady state and input whose outputs are closest to `wanted`."""
    (n, m), weighted = B.shape, C.T * weights**2
    cost, balance = block_diag(weighted @ C, 1e-4 * np.eye(m)), np.hstack([A - np.eye(n), B])
    system = np.block([[cost, balance.T], [balance, np.zeros((n, n))]])
    steady = np.linalg.solve(system, np.vstack([weighted @ wanted, np.zeros((m, pushes.shape[1])), -pushes]))
    return steady[:n], steady[n : n + m]
