"""An observer with LQ feedback and integrators, in the model's units."""

from dataclasses import dataclass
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


def design_servo(model: OutputModel, tracked: tuple[int, ...], knobs: Knobs) -> Servo:
    """Raises `LinAlgError` where a Riccati equation has no solution."""
    plain, p, m, n, t = model.plain, model.p, model.m, model.plain.order, len(tracked)
    (A, B, L), C, E = model.dynamics(plain, np.zeros(p)), plain.C, plain.G[:, p + m :]
    effort, urgency, calm, distrust = np.exp(knobs)

    F, acting, noise = A - L @ C, distrust * model.acting[:n], model.noise @ model.noise.T
    unit = np.trace(noise)
    doubt = solve_discrete_are(F.T, C.T, acting @ acting.T / unit, noise / unit)
    L = L + np.linalg.solve(C @ doubt @ C.T + noise / unit, C @ doubt @ F.T).T

    picked, steps = np.eye(p)[list(tracked)], calm * C @ (A - np.eye(n))
    wide_A, wide_B = np.block([[A, np.zeros((n, t))], [urgency * picked @ C, np.eye(t)]]), np.pad(B, ((0, t), (0, 0)))
    weights = block_diag(C.T @ C + steps.T @ steps + 1e-10 * np.eye(n), np.eye(t))
    P = solve_discrete_are(wide_A, wide_B, weights, effort**2 * np.eye(m))
    ahead = -np.linalg.solve(effort**2 * np.eye(m) + wide_B.T @ P @ wide_B, wide_B.T @ P)

    s, y, terms, v, u = np.split(np.eye(n + 2 * t + model.dictionary.size + m), np.cumsum([n + t, p, E.shape[1], t]))
    bend = terms - model.slopes(np.zeros(p)) @ y
    free = wide_A @ s + np.vstack([L, urgency * picked]) @ (y - C @ s[:n])
    X, U = _steady(A, B, C, E, np.zeros((p, E.shape[1])), np.where(picked.any(axis=0), 1e3, 1.0))
    command = ahead @ free + (U - (ahead @ wide_A)[:, :n] @ X) @ bend
    update = free + wide_B @ u + np.vstack([E @ bend, -urgency * v])
    return Servo(command[:, : -t - m], update, tracked)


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


def _steady(A: Array, B: Array, C: Array, pushes: Array, wanted: Array, weights: Array) -> tuple[Array, Array]:
    """For each column of `pushes` on the state, the steady state and input whose outputs are closest to `wanted`."""
    (n, m), weighted = B.shape, C.T * weights**2
    cost, balance = block_diag(weighted @ C, 1e-4 * np.eye(m)), np.hstack([A - np.eye(n), B])
    system = np.block([[cost, balance.T], [balance, np.zeros((n, n))]])
    steady = np.linalg.solve(system, np.vstack([weighted @ wanted, np.zeros((m, pushes.shape[1])), -pushes]))
    return steady[:n], steady[n : n + m]
