"""The uncertain linear system to which both methods reduce a plant."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from safedmd.designer.bounds.error import RowBound
from safedmd.designer.bounds.sectors import Envelope
from safedmd.designer.linear_algebra import delayed, step_size
from safedmd.designer.model.state_model import UNDRIVEN, StateModel
from safedmd.protocol.arrays import Array, Indices


@dataclass(frozen=True, eq=False)
class Channels:
    """ξ⁺ = A ξ + B u + G p + G_w (u ⊗ ζ), for any ‖ζ‖ ≤ 1.

    Entry j of p belongs to channel `owners[j]`, and each channel c is bounded by some scalar probes:
    ‖p_c‖² ≤ Σ_k weights[c, k] · (probes[k]·(ξ, u))². G_w has no columns in the `state` method.
    `step` is how far the plant moves in one sample, in these units: the scale of A − I, B and G.
    """

    A: Array
    B: Array
    G: Array
    G_w: Array
    owners: Indices
    probes: Array
    weights: Array
    step: float

    def cancelling_gain(self, known: Indices) -> Array:
        """The K_p for which u = K_p (p, u ⊗ ζ) best cancels the `known` columns of [G, G_w]."""
        columns = np.hstack([self.G, self.G_w])
        gain = np.zeros((self.B.shape[1], columns.shape[1]))
        gain[:, known] = -np.linalg.lstsq(self.B, columns[:, known], rcond=1e-6)[0]
        return gain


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
    if delay:
        A, B = delayed(A, B)
        G, probes = np.pad(G, ((0, m), (0, 0))), np.pad(probes, ((0, 0), (0, m)))
    return Channels(A, B, G, np.zeros((len(A), 0)), np.arange(G.shape[1]), probes, weights, step)
