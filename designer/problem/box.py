"""The box about the setpoint in which a design works, and whose half-widths are its units."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from safedmd.protocol.arrays import Array
from safedmd.protocol.signals import Signal, highs, lows, setpoints


@dataclass(frozen=True, eq=False)
class Box:
    """A box about the setpoint, in physical units. `centre` and `half_widths` list states, then inputs."""

    centre: Array
    half_widths: Array
    n: int

    @classmethod
    def within(cls, states: Sequence[Signal], inputs: Sequence[Signal]) -> "Box":
        """The largest inside the ranges: a region is symmetric, so the nearer end of a range binds."""
        signals = [*states, *inputs]
        centre = setpoints(signals)
        return cls(centre, np.minimum(centre - lows(signals), highs(signals) - centre), len(states))

    @property
    def states(self) -> Array:
        return self.half_widths[: self.n]

    @property
    def inputs(self) -> Array:
        return self.half_widths[self.n :]

    def scaled(self, factors: Array | float) -> "Box":
        return Box(self.centre, self.half_widths * factors, self.n)

    def relative(self, states: Array, inputs: Array) -> Array:
        """w, which is in [−1, 1] on the box."""
        return (np.concatenate([states, inputs], axis=-1) - self.centre) / self.half_widths

    def physical(self, w: Array) -> tuple[Array, Array]:
        point = self.centre + w * self.half_widths
        return point[..., : self.n], point[..., self.n :]
