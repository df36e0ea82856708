"""Any plant or model as a linear one at the setpoint, and the sensitivity of a loop around that."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import matrix_balance

from safedmd.designer.problem.box import Box
from safedmd.protocol.arrays import Array

ANGLES = np.concatenate([[0], np.geomspace(1e-7, 0.1, 900, endpoint=False), np.linspace(0.1, np.pi, 400)])


class Dynamics(Protocol):
    def step(self, states: Array, inputs: Array) -> Array:
        """x⁺, for states of shape (..., n)."""


def jacobians(dynamics: Dynamics, box: Box, nudge: float = 1e-4) -> tuple[Array, Array]:
    """(A, B) at the setpoint in box units, by central differences."""
    nudges = nudge * np.eye(len(box.centre))
    slopes = (dynamics.step(*box.physical(nudges)) - dynamics.step(*box.physical(-nudges))) / (2 * nudge * box.states)
    slopes = np.nan_to_num(slopes.T, posinf=0, neginf=0)
    return slopes[:, : box.n], slopes[:, box.n :]


def sensitivity(A: Array, B: Array, K: Array) -> NDArray[np.complex128] | None:
    """At the input of the loop u = K x, from zero to the Nyquist frequency; None if it is unstable."""
    closed, (units, _) = matrix_balance(A + B @ K, permute=False, separate=True)
    if not np.abs(np.linalg.eigvals(closed)).max() < 1:
        return None
    shifted = np.exp(1j * ANGLES)[:, None, None] * np.eye(len(A)) - closed
    return np.asarray(np.eye(len(K)) + (K * units) @ np.linalg.solve(shifted, (B / units[:, None])[None]))


def peak_of(S: NDArray[np.complex128]) -> float:
    return float(np.linalg.norm(S, 2, axis=(1, 2)).max())
