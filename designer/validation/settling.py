"""How closely a loop holds its outputs against the error that does not vanish."""

from dataclasses import dataclass

import numpy as np

from safedmd.designer.bounds.output_channels import OutputChannels
from safedmd.designer.model.output_model import OutputModel, Residuals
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


def replayed_peak(readings: Array, delta: float) -> Array:
    gaussian = np.sqrt(2 * np.log(_SAMPLES / delta)) * readings.std(axis=0)
    return np.asarray(_ALLOWANCE * np.maximum(np.abs(readings).max(axis=0), gaussian))


def settling_band(
    channels: OutputChannels, loop: System, replay: Replay, rows: Mask, friction: Array, delta: float
) -> Array:
    """The replay's peak, and the most that friction can add: at rest it sticks, which moving logs do not show."""
    peak = replayed_peak(replay.readings[rows], delta)
    length, loaded = min(int(8 / (1 - spectral_radius(loop.A))), 50_000), loop.part(channels.readings, channels.pushes)
    pulses = (np.outer(np.eye(length, 1), push) for push in np.diag(friction.sum(axis=1)))
    return np.asarray(peak + sum(np.abs(loaded.run(pulse)).sum(axis=0) for pulse in pulses))


def step_response(model: OutputModel, law: System) -> tuple[Array, float]:
    """(samples, inputs and outputs, references) for the short model, and the loop's time constant in samples."""
    p, m, n, size = model.p, model.m, model.plain.order, model.dictionary.size
    (A, B, _), t = model.dynamics(model.plain, np.zeros(p)), law.B.shape[1] - size
    z = np.vstack([np.eye(p), model.slopes(np.zeros(p))]) @ model.plain.C
    through = np.vstack([np.eye(m, t + m, t), np.zeros((size, t + m)), np.eye(t, t + m)])
    plant = System(A, np.pad(B, ((0, 0), (t, 0))), np.vstack([np.zeros((m, n)), z, np.zeros((t, n))]), through)
    loop = plant.closed_by(law).part(slice(m + p), slice(t))
    slowest = 1 / max(1 - spectral_radius(loop.A), 1e-9)
    if not t:
        return np.zeros((1, m + p, 0)), min(slowest, 250)
    samples = int(min(8 * slowest + 20, 20_000))
    steps = np.stack([loop.run(np.tile(unit, (samples, 1))) for unit in np.eye(t)], axis=2)
    ends = steps[:, m:].transpose(0, 2, 1)
    tracked = np.abs(ends - ends[-1]).sum(axis=0) / np.abs(ends[-1]).max(axis=1, keepdims=True)
    return steps, float(max(tracked.max(), 1))
