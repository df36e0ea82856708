"""What a law may have beyond z: a linear memory, and a governor for its references.

The law then works on w = (z, s, v): the dictionary, the memory, and the references as the governor lets them
through, measured from the setpoint.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from safedmd.protocol.arrays import Array
from safedmd.protocol.files.tables import Table
from safedmd.protocol.signals import Signal, highs, lows, names, setpoints

MAX_MEMORY = 256


@dataclass(frozen=True, eq=False)
class Recursion:
    """μ gains `gain`·(s, v), and s⁺ = `update`·w + `input_gain`·(u − u*) for the input u that was applied.

    At the first sample s = `start`·(z, v). An update beyond ±`limits` comes from a wild reading, and is dropped.
    V is a function of `deviation`·w.
    """

    gain: Array
    update: Array
    input_gain: Array
    start: Array
    limits: Array
    deviation: Array

    @classmethod
    def read(cls, table: Table, size: int, inputs: int, tracked: int) -> "Recursion":
        limits = table.array("limits", (None,))
        if not 0 < len(limits) <= MAX_MEMORY or not (limits > 0).all():
            raise table.error("limits", f"expected 1 to {MAX_MEMORY} positive numbers; run `safedmd design` again")
        count, width = len(limits), size + len(limits) + tracked
        return cls(
            table.array("gain", (inputs, count + tracked)),
            table.array("update", (count, width)),
            table.array("input_gain", (count, inputs)),
            table.array("start", (count, size + tracked)),
            limits,
            table.array("deviation", (None, width)),
        )

    def to_json(self) -> dict[str, Any]:
        return {part.name: getattr(self, part.name).tolist() for part in fields(self)}

    def advance(self, w: Array, applied: Array) -> Array:
        """s⁺, where `applied` is u − u*."""
        size = w.shape[-1] - self.gain.shape[1]
        following = w @ self.update.T + applied @ self.input_gain.T
        tame = (np.abs(following) <= self.limits).all(axis=-1, keepdims=True)
        return np.where(tame, following, w[..., size : size + len(self.limits)])


@dataclass(frozen=True, eq=False)
class Governor:
    """Moves v towards the references no faster than the loop is proved to follow.

    Each of `signals` has the reference range as its range. A move of v disturbs the loop by at most `costs`·|Δv|,
    in units of √V. What has been spent so fades by `decay` each sample, and a move never takes it above `budget`.
    The first sample sets v to `start_share` of `start`·z within the range, and counts √V + `slack` as spent.
    With a `gauge`, no more than ‖`gauge`·w‖ + `gauge_slack` ever counts as spent, so a loop that keeps up is given
    its references sooner.
    """

    signals: tuple[Signal, ...]
    start: Array
    costs: Array
    budget: float
    decay: float
    slack: float
    start_share: float = 1.0
    gauge: Array | None = None
    gauge_slack: float = 0.0

    @classmethod
    def read(cls, table: Table, states: Sequence[Signal], size: int) -> "Governor":
        by_name, tracked = {state.name: state for state in states}, table.texts("track")
        ranges = table.array("reference_range", (len(tracked), 2)).tolist()
        if not tracked or len(set(tracked) & set(by_name)) < len(tracked):
            raise table.error("track", "expected the names of different states; run `safedmd design` again")
        signals = tuple(
            replace(by_name[name], low=low, high=high) for name, (low, high) in zip(tracked, ranges, strict=True)
        )
        costs = table.array("costs", (len(tracked),))
        if not ((costs > 0).all() and all(each.low <= each.setpoint <= each.high for each in signals)):
            raise table.error("", "expected positive costs, and ranges about the setpoint; run `safedmd design` again")
        budget, decay = table.number("budget", above=0), table.number("decay", at_least=0, at_most=1)
        start = table.array("start", (len(tracked), size))
        gauge = table.array("gauge", (None, None)) if "gauge" in table else None
        slack, gauge_slack = table.number("slack", at_least=0), table.number("gauge_slack", 0.0, at_least=0)
        share = table.number("start_share", 1.0, at_least=0, at_most=1)
        return cls(signals, start, costs, budget, decay, slack, share, gauge, gauge_slack)

    def to_json(self) -> dict[str, Any]:
        content: dict[str, Any] = {
            "track": list(names(self.signals)),
            "reference_range": [[float(signal.low), float(signal.high)] for signal in self.signals],
            "start": self.start.tolist(),
            "costs": self.costs.tolist(),
            "budget": float(self.budget),
            "decay": float(self.decay),
            "slack": float(self.slack),
        }
        content |= {"start_share": float(self.start_share)} if self.start_share < 1 else {}
        if self.gauge is not None:
            content |= {"gauge": self.gauge.tolist(), "gauge_slack": float(self.gauge_slack)}
        return content

    @property
    def span(self) -> tuple[Array, Array]:
        """The lowest and the highest v."""
        centre = setpoints(self.signals)
        return lows(self.signals) - centre, highs(self.signals) - centre

    def first(self, z: Array) -> Array:
        """v at the first sample."""
        return self.start_share * np.clip(z @ self.start.T, *self.span)

    def first_spent(self, level: Array) -> Array:
        return np.asarray(np.sqrt(np.minimum(level, 1)) + self.slack)

    def advance(self, w: Array, spent: Array, references: Array) -> tuple[Array, Array]:
        """(v, what is spent) at a sample whose `w` still has the v of the last one. `references` are physical."""
        v, spent = w[..., -len(self.signals) :], self.decay * spent
        if self.gauge is not None:
            spent = np.fmin(spent, np.linalg.norm(w @ self.gauge.T, axis=-1) + self.gauge_slack)
        gap = np.clip(references - setpoints(self.signals), *self.span) - v
        wanted = np.abs(gap) @ self.costs
        taken = np.clip(self.budget - spent, 0, wanted)
        return v + gap * (taken / np.maximum(wanted, 1e-300))[..., None], spent + taken
