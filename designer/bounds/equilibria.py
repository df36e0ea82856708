"""Where a loop with integrators can rest: guaranteed bounds, for all references and loads at once.

At rest the loop is linear in δ = (v, d, p): the references, the load on the inputs, and the channels. Those in turn
are bounded by the state. A box for p that this maps into itself holds an equilibrium, by Brouwer's theorem.
"""

from dataclasses import dataclass

import numpy as np

from safedmd.designer.bounds.channels import Channels, sector_radii, state_channels
from safedmd.designer.bounds.error import SlopeBound
from safedmd.designer.bounds.sectors import enclose, slope_range
from safedmd.designer.linear_algebra import extents
from safedmd.designer.model.state_model import UNDRIVEN, StateModel
from safedmd.protocol.arrays import Array

_ROUNDS = 60


@dataclass(frozen=True, eq=False)
class IntegralLaw:
    """μ = K ξ + K_v v + K_p p, where ξ ends with the integrators q⁺ = q + `speeds`·(x[tracked] − v). In box units.

    On the box, μ is also within `remainder` of `slopes`·ξ + K_v v.
    """

    tracked: list[int]
    speeds: Array
    K: Array
    K_v: Array
    K_p: Array
    slopes: Array
    remainder: Array

    @property
    def rows(self) -> Array:
        return np.asarray(self.speeds[:, None] * np.eye(self.K.shape[1] - len(self.tracked))[self.tracked])


@dataclass(frozen=True, eq=False)
class Equilibria:
    """Each is ξ* = `states`·δ for some |δ| ≤ `sizes`. `channels` hold for differences from any of them.

    `commands`·δ is the linear part of the command there, and `probes`·δ is what the channels see.
    """

    states: Array
    commands: Array
    probes: Array
    sizes: Array
    channels: Channels

    @classmethod
    def find(
        cls, model: StateModel, slopes: Array, bound: SlopeBound, law: IntegralLaw, span: Array, load: Array
    ) -> "Equilibria | None":
        """For |v| ≤ `span` and |d| ≤ `load`. They hold only if `state_reach` and `input_reach` stay below 1."""
        (n, m), (_, size), count = model.B.shape, law.K.shape, len(span)
        delay, envelope = int(size - count > n), enclose(model.dictionary, model.W, model.box.states)
        radii, undriven = sector_radii(model, envelope, slopes), model.drivers == UNDRIVEN
        sectors = state_channels(model, radii, slopes, bound, delay).integrating(law.rows)
        direct = np.hstack([law.K_v, np.zeros((m, m)), law.K_p])
        pushes = [-np.eye(size, count, count - size) * law.speeds, np.pad(model.B, ((0, size - n), (0, 0))), sectors.G]
        try:
            states = np.linalg.solve(
                np.eye(size) - sectors.A - sectors.B @ law.K, np.hstack(pushes) + sectors.B @ direct
            )
        except np.linalg.LinAlgError:
            return None
        loads = np.eye(m, states.shape[1], count)
        on_states, on_command = np.split(sectors.probes, [size], axis=1)
        seen = on_states @ states + (on_states[:, n : n + m] if delay else on_command) @ loads
        commands = law.slopes @ states + law.K_v @ np.eye(count, states.shape[1])
        sizes = _settle(
            sectors.weights,
            seen + on_command @ commands,
            np.append(span, load),
            slack=np.abs(on_command) @ law.remainder,
            offsets=np.append(np.zeros(len(slopes)), bound.offsets),
            caps=np.append(np.where(undriven, envelope.reach(slopes), np.inf), np.full(n, np.inf)),
        )
        if sizes is None:
            return None
        # A term ψ(x)·u changes by ψ(x)·Δu + u*·Δψ.
        acting = np.abs(commands + loads) @ sizes + law.remainder
        centre, radius = slope_range(model.dictionary, model.W, model.box.states)
        steepness = np.abs(centre - slopes * undriven[:, None]) + radius
        radii[:, :n] = steepness * np.where(undriven, 1, acting[model.drivers])[:, None]
        channels = state_channels(model, radii, slopes, bound, delay).integrating(law.rows)
        probes = seen + on_command @ (law.K @ states + direct)
        return cls(states, commands, probes, sizes, channels) if np.isfinite(radii).all() else None

    @property
    def state_reach(self) -> Array:
        return np.abs(self.states) @ self.sizes

    @property
    def input_reach(self) -> Array:
        """Without the law's remainder."""
        return np.abs(self.commands) @ self.sizes

    def shift(self, P_inverse: Array, change: Array) -> float:
        """How far, in √V, the equilibrium can move when (v, d) changes by at most `change`."""
        sizes = _settle(self.channels.weights, self.probes, change)
        return np.inf if sizes is None else float(extents(self.states.T, P_inverse) @ sizes)

    def offset(self, P_inverse: Array, follows: Array) -> float:
        """How far, in √V of the first entries of ξ, an equilibrium with no load can be from `follows`·v."""
        (count, m), size = (follows.shape[1], len(self.commands)), len(P_inverse)
        columns = np.hstack(
            [self.states[:, :count] - follows, 0 * self.states[:, count : count + m], self.states[:, count + m :]]
        )
        return float(extents(columns[:size].T, P_inverse) @ self.sizes)


def _settle(
    weights: Array,
    probes: Array,
    given: Array,
    slack: Array | float = 0,
    offsets: Array | float = 0,
    caps: Array | float = np.inf,
) -> Array | None:
    """`given`, and then bounds on the channels that are strictly above what they allow each other."""
    bounds = np.zeros(len(weights))
    with np.errstate(all="ignore"):
        for _ in range(_ROUNDS):
            sizes = np.append(given, bounds)
            allowed = np.minimum(np.sqrt(weights @ (np.abs(probes) @ sizes + slack) ** 2) + offsets, caps)
            if (allowed < bounds).all():
                return sizes
            bounds = 1.01 * allowed + 1e-14
    return None
