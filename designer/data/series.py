"""Logs of outputs and inputs as whole stretches of time, for models that remember more than one sample."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from safedmd.designer.data.samples import Samples
from safedmd.protocol.arrays import Array, Indices, Mask

_STRETCH = 4000
FIT, CHOOSE, CHECK = range(3)


@dataclass(frozen=True, eq=False)
class Series:
    """In physical units, one episode after another. `inputs[k]` acts after `outputs[k]` is read.

    `edges` holds the row at which each episode starts, and then the number of rows.
    """

    outputs: Array
    inputs: Array
    edges: Indices

    @classmethod
    def of(cls, samples: Samples) -> "Series":
        starts = np.flatnonzero(np.diff(samples.ticks, prepend=-2) != 1)
        return cls(samples.states, samples.inputs, np.append(starts, len(samples)))

    def __len__(self) -> int:
        return len(self.outputs)

    @cached_property
    def episodes(self) -> Indices:
        return np.repeat(np.arange(len(self.edges) - 1), np.diff(self.edges))

    @cached_property
    def ages(self) -> Indices:
        """How many rows of its own episode come before each row."""
        return np.asarray(np.arange(len(self)) - self.edges[self.episodes])

    @property
    def typical_length(self) -> int:
        """Of the episode in which the median row lies."""
        return int(np.median(np.diff(self.edges)[self.episodes]))

    @cached_property
    def blocks(self) -> Indices:
        """Stretches that count as independent of each other."""
        return np.asarray(np.cumsum(self.ages % int(np.clip(len(self) // 100, 10, 200)) == 0) - 1)

    @cached_property
    def roles(self) -> Indices:
        """Of every five blocks, three FIT the model, one helps to CHOOSE it, and one is kept for the CHECK."""
        fives = np.tile([FIT, FIT, FIT, CHOOSE, CHECK], (self.blocks[-1] // 5 + 1, 1))
        return np.asarray(np.random.default_rng(0).permuted(fives, axis=1).ravel()[self.blocks])

    def earlier(self, values: Array, lag: int) -> Array:
        """`values` so many rows before, or at the episode's start where that is later."""
        return values[np.arange(len(self)) - np.minimum(self.ages, lag)]

    def only(self, rows: Mask) -> "Series":
        kept = np.flatnonzero(rows)
        starts = np.flatnonzero((self.ages[kept] == 0) | (np.diff(kept, prepend=-2) > 1))
        return Series(self.outputs[kept], self.inputs[kept], np.append(starts, len(kept)))

    def spread(self, count: int) -> Mask:
        """About `count` rows at most, in long stretches from all over the logs."""
        if len(self) <= count:
            return np.ones(len(self), dtype=bool)
        stretches = np.cumsum(self.ages % min(_STRETCH, count // 8) == 0) - 1
        wanted = (stretches[-1] + 1) * count / len(self)
        # One from each run of stretches, by lot: a fixed stride could fall in step with the episodes.
        places = (np.arange(int(wanted) + 1) + np.random.default_rng(0).random(int(wanted) + 1)) * len(self) / count
        return np.isin(stretches, places.astype(int))
