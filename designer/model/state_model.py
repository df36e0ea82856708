"""The surrogate's state rows as a linear part and a few scalar terms, and the channels that bound them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from safedmd.designer.bounds.channels import Channels, step_size
from safedmd.designer.bounds.sectors import Envelope, observable_groups
from safedmd.designer.data.samples import Box
from safedmd.designer.model.surrogate import Surrogate, lift_over
from safedmd.protocol.arrays import Array, Indices
from safedmd.protocol.expressions.dictionary import Dictionary

UNDRIVEN = -1
_NEGLIGIBLE = 1e-5  # of a step


@dataclass(frozen=True, eq=False)
class StateModel:
    """w_x⁺ = A w_x + B w_u + Σ_c G[:, c]·(W[c]·z)·(w_u[drivers[c]], or 1 if undriven), in `box` units."""

    dictionary: Dictionary
    box: Box
    A: Array
    B: Array
    G: Array
    W: Array
    drivers: Indices

    @classmethod
    def of(cls, surrogate: Surrogate, box: Box) -> "StateModel":
        """Observables that push the state in the same direction become one term, so at most n to a group."""
        dictionary, n, m = surrogate.dictionary, box.n, len(box.inputs)
        w, z, slopes = lift_over(dictionary, box)
        rows = surrogate.A[:n] / box.states[:, None]
        A, B = rows[:, :n] * box.states, surrogate.B_0[:n] / box.states[:, None] * box.inputs
        floor = _NEGLIGIBLE * step_size(A, B)
        bilinear = surrogate.B_tilde[:n].reshape(n, m, -1) / box.states[:, None, None] * box.inputs[:, None]
        parts = [(i, bilinear[:, i], z) for i in range(m)]
        for members in observable_groups(dictionary).values():
            part = rows * np.isin(np.arange(dictionary.size), members)
            parts.append((UNDRIVEN, part, z - w @ slopes.T))

        directions, weights, drivers = [np.zeros((n, 0))], [np.zeros((0, dictionary.size))], []
        for driver, part, values in parts:
            axes, sizes, _ = np.linalg.svd(part @ values.T / np.sqrt(len(w)), full_matrices=False)
            keep = sizes > max(floor, 1e-9 * sizes[0])
            directions.append(axes[:, keep] * sizes[keep])
            weights.append(axes[:, keep].T @ part / sizes[keep, None])
            drivers += [driver] * int(keep.sum())
            if driver == UNDRIVEN:  # what is dropped is all but linear
                A = A + (part - directions[-1] @ weights[-1]) @ slopes
        return cls(dictionary, box, A, B, np.hstack(directions), np.vstack(weights), np.array(drivers, dtype=int))

    def terms(self, w: Array) -> Array:
        z = self.dictionary.lift(self.box.physical(w)[0])
        factors = np.concatenate([w[..., self.box.n :], np.ones_like(w[..., :1])], axis=-1)
        return np.asarray((z @ self.W.T) * factors[..., self.drivers])

    def step(self, states: Array, inputs: Array) -> Array:
        w = self.box.relative(states, inputs)
        successors = w @ np.hstack([self.A, self.B]).T + self.terms(w) @ self.G.T
        return np.asarray(self.box.centre[: self.box.n] + successors * self.box.states)

    def residuals(self, states: Array, inputs: Array, successors: Array) -> Array:
        """In box units."""
        return (successors - self.step(states, inputs)) / self.box.states


@dataclass(frozen=True, eq=False)
class RowBound:
    """|directions[:, i]·residual| ≤ ‖gains[i] ∘ (probes·w)‖ in box units, for orthonormal directions."""

    directions: Array
    gains: Array
    probes: Array

    def at(self, w: Array) -> Array:
        return np.asarray(np.sqrt((w @ self.probes.T) ** 2 @ self.gains.T**2))

    def scaled(self, factor: float) -> "RowBound":
        return replace(self, gains=self.gains * factor)


def state_channels(model: StateModel, envelope: Envelope, slopes: Array, bound: RowBound, delay: int) -> Channels:
    """One channel for each of the model's terms, then one for each row's residual.

    `envelope` encloses the terms' combinations, and `slopes` is the part of each that counts as linear.
    """
    (n, m), undriven = model.B.shape, model.drivers == UNDRIVEN
    radii = np.zeros((len(model.drivers), n + m))
    radii[undriven, :n] = envelope.sector(slopes)[1][undriven]
    radii[~undriven, n + model.drivers[~undriven]] = envelope.reach()[~undriven]
    # (Σ r|w|)² ≤ (Σ r)(Σ r w²), by Cauchy–Schwarz.
    weights = block_diag(radii * radii.sum(axis=1, keepdims=True), bound.gains**2)
    probes = np.vstack([np.eye(n + m), bound.probes])
    if np.array_equal(bound.probes, np.eye(n + m)):
        probes, weights = bound.probes, weights[:, : n + m] + weights[:, n + m :]
    A, B = model.A + model.G[:, undriven] @ slopes[undriven], model.B
    G, step = np.hstack([model.G, bound.directions]), step_size(A, B)
    if delay:  # the pending command joins the state, and drives the plant in the input's place
        A, B = np.vstack([np.hstack([A, B]), np.zeros((m, n + m))]), np.eye(n + m, m, -n)
        G, probes = np.pad(G, ((0, m), (0, 0))), np.pad(probes, ((0, 0), (0, m)))
    return Channels(A, B, G, np.zeros((len(A), 0)), np.arange(G.shape[1]), probes, weights, step)
