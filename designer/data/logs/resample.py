"""An unbroken stretch of a faster log, at dt: the states at the sample instants, the inputs as means."""

import numpy as np

from safedmd.protocol.arrays import Array


def decimate(measurements: Array, inputs: Array, stride: int) -> tuple[Array, Array]:
    """For `stride` rows to one dt."""
    if stride == 1:
        return measurements, inputs
    first = _hold_phase(inputs, stride)
    states = measurements[first::stride]
    count = len(states) - 1
    blocks = inputs[first : first + count * stride].reshape(count, stride, inputs.shape[1])
    # Taken about the first value, the mean of a held input is that very value.
    return states, blocks[:, 0] + (blocks - blocks[:, :1]).mean(axis=1)


def interpolate(measurements: Array, inputs: Array, times: Array, dt: float) -> tuple[Array, Array]:
    """For rows that do not fall on the sample instants."""
    elapsed = times - times[0]
    instants = dt * np.arange(int(elapsed[-1] / dt + 1e-9) + 1)
    areas = np.zeros((len(times), inputs.shape[1]))
    np.cumsum((inputs - inputs[0]) * np.diff(elapsed)[:, None], axis=0, out=areas[1:])

    def at_instants(values: Array) -> Array:
        return np.column_stack([np.interp(instants, elapsed, column) for column in values.T])

    return at_instants(measurements), inputs[0] + np.diff(at_instants(areas), axis=0) / dt


def _hold_phase(inputs: Array, stride: int) -> int:
    """The row to start from so that inputs which change only once in each dt do so at the instants."""
    phases = (np.flatnonzero((inputs[1:] != inputs[:-1]).any(axis=1)) + 1) % stride
    return int(phases[0]) if len(phases) > 1 and (phases == phases[0]).all() else 0
