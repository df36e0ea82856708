"""Watching V for signs that the plant is no longer the one that the controller was designed for."""

import math

from safedmd.protocol.files.controller_file import ControllerFile, Lyapunov
from safedmd.protocol.signals import Derivative

_MARGIN = 1.25  # for transients that a delay or a held sample makes larger
_FLOOR = 0.02  # of the region's radius: closer to the setpoint than this, nothing is suspicious
_NOISE_GAIN = 3.0  # noise that pushes the plant adds up over several samples
_MAX_ALLOWANCE = 0.6  # noise that fills more of the region than this is a mismatch itself
_FASTEST_DECAY = 0.9  # a design that settles in a few samples is slowed by the least delay
_PATIENCE = 10  # samples in a row


class DecayMonitor:
    """Compares r = √V with an envelope that shrinks at half of the certified rate.

    Noise at run time may be far above the design's, so it is measured here: motion is smooth from sample to
    sample and noise is not, so the recent peak of r's second difference bounds what noise, quantisation and
    kicks can explain.
    """

    def __init__(self, lyapunov: Lyapunov, settling: int = 0) -> None:
        self._settling = settling
        self._decay = max(math.sqrt(lyapunov.decay), _FASTEST_DECAY)
        self._memory = max(self._decay, 0.995)
        # What the design's noise adds up to: at worst, or at two to three standard deviations.
        gap = max(1.0 - lyapunov.decay, 1e-12)
        self._design_noise = min(lyapunov.noise * min(1 / gap, 1.5 / math.sqrt(gap * (2 - gap))), _MAX_ALLOWANCE)
        self._envelope = math.inf  # until the state is inside the region, nothing is promised
        self._last = self._slope = math.nan
        self._roughness = 0.0
        self._excesses = 0

    def is_mismatch(self, level: float) -> bool:
        """Take V at the next sample. NaN, for a sample without one, changes nothing."""
        if not level < math.inf:
            return False
        if self._settling:
            self._settling -= 1
            return False
        radius = math.sqrt(level)
        slope = radius - self._last
        bend, roughness = abs(slope - self._slope), self._roughness * self._memory
        if bend > roughness:
            roughness = bend
        self._last, self._slope, self._roughness = radius, slope, roughness
        envelope = self._envelope * self._decay
        if radius <= 1.0 and radius + roughness < envelope:
            envelope = radius + roughness
        self._envelope = envelope
        excess = radius - _MARGIN * envelope - _FLOOR
        if excess <= self._design_noise or excess <= min(_NOISE_GAIN * roughness, _MAX_ALLOWANCE):
            self._excesses = 0
            return False
        self._excesses += 1
        return self._excesses >= _PATIENCE


def settling_samples(file: ControllerFile) -> int:
    """Until the derivative filters have forgotten their start from zero, V says little."""
    filters = [state.source for state in file.states if isinstance(state.source, Derivative)]
    return max((1 + math.ceil(min(4 * each.time_constant / file.dt, 1e9)) for each in filters), default=0)
