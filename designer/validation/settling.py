"""How closely a loop holds its outputs against the error that does not vanish."""

from dataclasses import dataclass

import numpy as np

from safedmd.designer.bounds.output_channels import OutputChannels
from safedmd.designer.model.output_model import Residuals
from safedmd.designer.model.recursion import spectral_radius
from safedmd.designer.model.systems import System
from safedmd.protocol.arrays import Array, Mask

_ALLOWANCE = 1.25  # a rig at rest does not make quite the innovations that it made in its logs
_SAMPLES = 10_000  # for so many, Gaussian noise is to stay in the band with probability 1 − δ


@dataclass(frozen=True, eq=False)
class Replay:
    """The loop at rest, driven by the logs' own innovations. In half ranges."""

    commands: Array
    readings: Array

    @classmethod
    def of(cls, channels: OutputChannels, loop: System, residuals: Residuals) -> "Replay":
        rows = slice(channels.commands.start, channels.readings.stop)
        both = loop.part(rows, channels.innovations).run(residuals.w)
        return cls(both[:, : channels.m], both[:, channels.m :])

    def peaks(self, residuals: Residuals, rows: Mask) -> Array:
        """Of each output, in each block of these rows."""
        starts = np.flatnonzero(np.diff(residuals.series.blocks[rows], prepend=-1))
        return np.maximum.reduceat(np.abs(self.readings[rows]), starts)


def settling_band(
    channels: OutputChannels, loop: System, replay: Replay, rows: Mask, friction: Array, delta: float
) -> Array:
    """The replay's peak, and the most that friction can add: at rest it sticks, which moving logs do not show."""
    readings = replay.readings[rows]
    peak = np.maximum(np.abs(readings).max(axis=0), np.sqrt(2 * np.log(_SAMPLES / delta)) * readings.std(axis=0))
    length, loaded = min(int(8 / (1 - spectral_radius(loop.A))), 50_000), loop.part(channels.readings, channels.pushes)
    pulses = (np.outer(np.eye(length, 1), push) for push in np.diag(friction.sum(axis=1)))
    return np.asarray(_ALLOWANCE * peak + sum(np.abs(loaded.run(pulse)).sum(axis=0) for pulse in pulses))
