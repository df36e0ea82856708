"""A servo as a controller file's law, in physical units: with its start, anti-windup, governor and monitor."""

from dataclasses import dataclass, replace

import numpy as np

from safedmd.designer.bounds.from_outputs import GrowingError
from safedmd.designer.model.identification import half_ranges
from safedmd.designer.model.output_model import OutputModel
from safedmd.designer.model.recursion import recur, spectral_radius
from safedmd.designer.problem.outline import Outline
from safedmd.designer.synthesis.observer import Servo, resting
from safedmd.protocol.arrays import Array
from safedmd.protocol.files.controller_file import ControllerFile, Lyapunov
from safedmd.protocol.files.observer import DRIFT_RATE, POWER_RATE, Observer
from safedmd.protocol.files.recursion import Governor, Recursion
from safedmd.protocol.signals import setpoints

_MOST_PATIENCE = 50
_ALARM = 3.0  # times the innovations' largest mean square in the logs
_LIMIT = 1e3  # times what one half range of any signal adds to the memory


@dataclass(frozen=True, eq=False)
class Reach:
    """In half ranges: the lowest and highest references, the step that passes the governor at once, the samples
    in which the loop follows it, and the lowest and highest starts."""

    references: Array
    jump: Array
    lag: float
    starts: Array


def export(
    outline: Outline, model: OutputModel, error: GrowingError, servo: Servo, reach: Reach, decay: float
) -> ControllerFile:
    p, n, t, size = model.p, model.plain.order, len(servo.tracked), model.dictionary.size
    units, input_units, centre = model.units, half_ranges(model.inputs), setpoints(model.outputs)
    tracked_units = units[list(servo.tracked)]
    on_s, on_z = np.split(servo.command, [servo.size], axis=1)
    from_s, from_z, from_v, from_u = np.split(servo.update, np.cumsum([servo.size, size, t]), axis=1)
    # Anti-windup: the sums give way by what the clipping took from the command.
    unwinding = np.pad(min(0.5, 4 / reach.lag) * np.linalg.pinv(on_s[:, n:]), ((n, 0), (0, 0)))
    update = np.hstack([(from_z - unwinding @ on_z) / units, from_s - unwinding @ on_s, from_v / tracked_units])

    x, u = resting(model)
    sums = np.linalg.pinv(on_s[:, n:]) @ (u - on_s[:, :n] @ x - on_z)
    start = np.vstack([x, sums])
    recursion = Recursion(
        gain=np.pad(input_units[:, None] * on_s, ((0, 0), (0, t))),
        update=update,
        input_gain=(from_u + unwinding) / input_units,
        start=np.pad(start / units, ((0, 0), (0, t))),
        limits=_LIMIT * (1 + np.abs(start).sum(axis=1) + np.abs(servo.update).sum(axis=1)),
        deviation=np.eye(p, update.shape[1]),
    )
    growth = np.log(max(spectral_radius(model.dynamics(model.plain, np.zeros(p))[0]), 1 + 1e-9))
    observer = Observer(
        prediction=np.pad(units[:p, None] * model.plain.C, ((0, 0), (0, t))),
        whitening=np.zeros((p, p)),
        box=centre + np.array([error.low, error.high]) * units[:p],
        starts=centre + reach.starts * units[:p],
        patience=int(np.clip(3 / growth, 2, _MOST_PATIENCE)),  # by then an error has grown twentyfold
    )
    governor = None
    if t:
        signals = [model.outputs[index] for index in servo.tracked]
        ends = zip(signals, *(setpoints(signals) + reach.references * tracked_units).tolist(), strict=True)
        governor = Governor(
            signals=tuple(replace(signal, low=low, high=high) for signal, low, high in ends),
            start=np.eye(size)[list(servo.tracked)],
            costs=1 / (reach.jump * tracked_units),
            budget=1.0,
            decay=float(np.exp(-1 / reach.lag)),
            slack=0.0,
        )
    K, lyapunov = input_units[:, None] * on_z / units, Lyapunov(np.diag(units[:p] ** -2.0), decay)
    file = outline.controller("observer", model.dictionary, K, np.zeros((model.m, model.m * size)), lyapunov)
    return replace(file, inputs=model.inputs, recursion=recursion, governor=governor, observer=observer)


def with_monitor(controller: ControllerFile, innovations: Array, also: list[Array]) -> ControllerFile:
    """Calibrated to stay quiet on the observer's `innovations` over the logs, and on those of the runs in `also`."""
    assert controller.observer is not None

    def about_drift(values: Array) -> Array:
        return values - recur((1 - DRIFT_RATE) * np.eye(values.shape[1]), DRIFT_RATE * values)

    logged = about_drift(innovations)
    whitening = np.linalg.inv(
        np.linalg.cholesky(np.atleast_2d(np.cov(logged.T)) * (1 + 1e-9 * np.eye(logged.shape[1])))
    )

    def powers(values: Array) -> Array:
        return recur(
            np.array([[1 - POWER_RATE]]), POWER_RATE * ((values @ whitening.T) ** 2).sum(axis=1, keepdims=True)
        )

    alarm = max([_ALARM * np.quantile(powers(logged), 0.99), *(powers(about_drift(run)).max() for run in also)])
    return replace(controller, observer=replace(controller.observer, whitening=whitening / np.sqrt(alarm)))
