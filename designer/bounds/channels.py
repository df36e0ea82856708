"""The uncertain linear system to which both methods reduce a plant."""

from dataclasses import dataclass

import numpy as np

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


def step_size(A: Array, B: Array) -> float:
    """A scale for `Channels.step`. Strong inputs say little of how fast the states move, so A counts most."""
    drift, push = float(np.linalg.norm(A - np.eye(len(A)), 2)), float(np.linalg.norm(B, 2))
    return float(np.clip(max(drift, min(push, 1.0) / 10), 1e-9, 1.0))
