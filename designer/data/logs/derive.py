"""States that are filtered derivatives of measured ones, computed exactly as the runtime computes them."""

import math
from collections.abc import Sequence

import numpy as np

from safedmd.protocol.arrays import Array
from safedmd.protocol.signals import Derivative, Signal, measured, names

_FORGOTTEN = 1e-3  # the share of its start-up error that a filter may still carry


def derive_states(states: Sequence[Signal], dt: float, measurements: Array) -> Array:
    """All states, (T, n), from consecutive samples of the measured ones. Each filter starts from zero."""
    values = dict(zip(names(measured(states)), measurements.T, strict=True))
    for state in states:
        if isinstance(state.source, Derivative):
            values[state.name] = _differentiate(values[state.source.of], *state.source.coefficients(dt))
    return np.column_stack([values[state.name] for state in states])


def startup_samples(states: Sequence[Signal], dt: float) -> int:
    """How many samples pass before every filter has forgotten that it started from zero."""
    poles = [state.source.coefficients(dt)[0] for state in states if isinstance(state.source, Derivative)]
    if not poles:
        return 0
    slowest = min(max(*poles, _FORGOTTEN), math.nextafter(1.0, 0.0))
    return math.ceil(math.log(_FORGOTTEN) / math.log(slowest))


def _differentiate(signal: Array, pole: float, gain: float) -> Array:
    # Not scipy's lfilter: where its compiler fuses the multiply and the add, the last bit differs.
    rates = [0.0]
    for change in (gain * np.diff(signal)).tolist():
        rates.append(pole * rates[-1] + change)
    return np.array(rates[: len(signal)])
