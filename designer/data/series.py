"""Logs of outputs and inputs as whole stretches of time, for models that remember more than one sample."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from safedmd.protocol.arrays import Array, Indices, Mask

MOST_ROWS = 100_000  # further rows of the same rig add time, and next to no knowledge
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
    def from_trajectories(cls, trajectories: Sequence[tuple[Array, Array]]) -> "Series":
        """From (T outputs, T − 1 inputs) pairs."""
        return cls(
            np.concatenate([outputs[:-1] for outputs, _ in trajectories]),
            np.concatenate([inputs for _, inputs in trajectories]),
            np.cumsum([0, *(len(inputs) for _, inputs in trajectories)]),
        )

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
        return np.cumsum(self.ages % int(np.clip(len(self) // 100, 10, 200)) == 0) - 1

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

    def without_spikes(self) -> tuple["Series", int]:
        """With each lone reading that jumps far beyond any usual step put midway between its neighbours."""
        y, steps = self.outputs, np.diff(self.outputs, axis=0)
        inner = (self.ages[2:] >= 2)[:, None]
        if not inner.any():
            return self, 0
        usual = 4 * np.quantile(np.abs(steps[self.ages[1:] > 0]), 0.99, axis=0)
        usual += 0.05 * np.ptp(np.quantile(y, [0.01, 0.99], axis=0), axis=0)
        spikes = inner & (np.abs(steps[:-1]) > usual) & (np.abs(steps[:-1] + steps[1:]) < np.abs(steps[:-1]) / 2)
        if not 0 < spikes.sum() <= len(self) // 200:  # frequent ones are no accidents, and stay as evidence
            return self, 0
        mended = np.vstack([y[:1], np.where(spikes, (y[:-2] + y[2:]) / 2, y[1:-1]), y[-1:]])
        return replace(self, outputs=mended), int(spikes.sum())

    def digest(self) -> str:
        digest = hashlib.sha256()
        for part in (self.outputs, self.inputs):
            digest.update(np.ascontiguousarray(part, dtype="<f8").data)
        return "sha256:" + digest.hexdigest()
