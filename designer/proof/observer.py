"""The certificate of the `observer` method: what is stored, and its check from the exported numbers.

Take two runs of the loop in which no input is clipped and the outputs stay in the observer's box, with the same
references, loads and noise. If the rig's error is within the bound, V = ‖factor·(difference of their states)‖²
fades. So each reference and constant load has one state of rest, and the integrators leave no offset there.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from safedmd.designer.bounds.from_outputs import GrowingError
from safedmd.designer.bounds.output_channels import OutputChannels
from safedmd.designer.model.identification import half_ranges
from safedmd.designer.model.output_model import OutputModel
from safedmd.designer.model.systems import System
from safedmd.designer.proof.inequalities import require
from safedmd.protocol.arrays import Array
from safedmd.protocol.files.controller_file import ControllerFile
from safedmd.protocol.files.tables import Table
from safedmd.protocol.signals import highs, lows, names, setpoints

_NO_OFFSET = 1e-6


@dataclass(frozen=True, eq=False)
class ObserverCertificate:
    """In half ranges. `band` is how closely each output is said to settle, which is tested and not proved."""

    model: OutputModel
    error: GrowingError
    multipliers: Array
    factor: Array
    band: Array

    @cached_property
    def channels(self) -> OutputChannels:
        return OutputChannels.of(self.model, self.error)

    def loop(self, controller: ControllerFile) -> System:
        return self.channels.system.closed_by(self.feedback(controller))

    def feedback(self, controller: ControllerFile) -> System:
        return unclipped(controller, self.model).part(slice(None), slice(controller.dictionary.size))

    def verify(self, controller: ControllerFile) -> float:
        """The margin of the bounded-real inequality. Raises unless it is positive, and all else fits the file."""
        assert controller.lyapunov is not None
        assert controller.observer is not None
        error, box, decay = self.error, controller.observer.box, controller.lyapunov.decay
        require(not (controller.K_w.any() or controller.saturates), "it is about a linear law that is not clipped")
        slack = 1e-9 * half_ranges(controller.states)
        inside = (box[0] >= lows(controller.states) - slack) & (box[1] <= highs(controller.states) + slack)
        require(inside.all(), "its box leaves the ranges")
        for signal in controller.tracked:
            low, high = box[:, names(controller.states).index(signal.name)]
            require(low <= signal.low and signal.high <= high, "a reference may leave the box")
        sizes = np.hstack([error.gain, error.stiffness.ravel(), error.drag.ravel(), self.band])
        require((sizes >= 0).all() and (self.multipliers > 0).all() and 0 < decay < 1, "a bound is out of its range")
        with np.errstate(all="ignore"):
            require(np.isfinite(self.channels.system.C).all(), "an observable has no bounded slope on the box")
            margin = _margin(self.channels.scaled_loop(self.feedback(controller), self.multipliers), self.factor, decay)
        require(margin > 0, "V is not proved to fall")
        require(self._offset(controller) < _NO_OFFSET, "a load or a reference would leave an offset")
        return margin

    def _offset(self, controller: ControllerFile) -> float:
        """The largest steady error of a tracked output, for a unit of any reference or of any constant error."""
        tracked = [names(controller.states).index(signal.name) for signal in controller.tracked]
        plant, t = self.channels.system, len(tracked)
        # The references pass through the plant to the law, as further readings.
        C, D = np.pad(plant.C, ((0, t), (0, 0))), np.pad(plant.D, ((0, t), (t, 0)))
        D[len(plant.C) :, :t] = np.eye(t)
        loop = System(plant.A, np.pad(plant.B, ((0, 0), (t, 0))), C, D).closed_by(unclipped(controller, self.model))
        steady = (loop.C @ np.linalg.solve(np.eye(len(loop.A)) - loop.A, loop.B) + loop.D)[self.channels.readings]
        sizes = np.linalg.norm(loop.B, axis=0).clip(min=1)  # a unit of a tiny observable is a vast push
        return float(np.abs((steady[tracked] - np.eye(t, steady.shape[1])) / sizes).max(initial=0.0))

    def to_json(self) -> dict[str, Any]:
        error = {name: getattr(self.error, name) for name in ("doubt", "gain", "stiffness", "drag")}
        arrays = error | {"multipliers": self.multipliers, "factor": self.factor, "band": self.band}
        stored = {"model": self.model.to_json(), "joins_inputs": self.error.joins_inputs}
        return stored | {key: value.tolist() for key, value in arrays.items()}

    @classmethod
    def read(cls, table: Table, controller: ControllerFile) -> Self:
        require(bool(controller.observer and controller.recursion and controller.lyapunov), "the law has no observer")
        assert controller.observer is not None
        assert controller.recursion is not None
        model = OutputModel.read(table.table("model"), controller.dictionary, controller.inputs)
        p, m, bank = model.p, model.m, model.correction.shape[1]
        low, high = (controller.observer.box - setpoints(model.outputs)) / model.units[:p]
        shapes = {"doubt": (bank, bank), "gain": (m,), "stiffness": (m, p), "drag": (m, p)}
        doubt, gain, stiffness, drag = (table.array(key, shape) for key, shape in shapes.items())
        error = GrowingError(low, high, doubt, gain, stiffness, drag, table.flag("joins_inputs", default=False))
        side, channels = model.whole.order + len(controller.recursion.limits), 1 + len(model.units) - p + 3 * m
        multipliers, factor = table.array("multipliers", (channels,)), table.array("factor", (side, side))
        return cls(model, error, multipliers, factor, table.array("band", (p,)))


def unclipped(controller: ControllerFile, model: OutputModel) -> System:
    """The exported law while no input is clipped, from (z, v) to u, in the model's units."""
    assert controller.recursion is not None
    recursion, size = controller.recursion, controller.dictionary.size
    command = np.hstack([controller.K, recursion.gain])
    update, memory = recursion.update + recursion.input_gain @ command, slice(size, size + len(recursion.limits))
    by_name = dict(zip(names(model.outputs), model.units, strict=False))
    units = np.append(model.units, [by_name[signal.name] for signal in controller.tracked])
    command = command / half_ranges(controller.inputs)[:, None]
    B, D = (np.delete(rows, memory, axis=1) * units for rows in (update, command))
    return System(update[:, memory], B, command[:, memory], D)


def _margin(loop: System, factor: Array, decay: float) -> float:
    """If it is positive, V⁺ + ‖probes‖² < ρ²V + ‖signals‖². What rounding could explain is taken off."""
    condition = np.linalg.cond(factor)
    if not condition < 1e12:
        return -np.inf
    inverse = np.linalg.inv(factor) / decay
    step = np.block([[factor @ loop.A @ inverse, factor @ loop.B], [loop.C @ inverse, loop.D]])
    if not np.isfinite(step).all():
        return -np.inf
    rounding = len(step) * np.finfo(float).eps * condition * (1 + np.linalg.norm(loop.A))
    return float(1 - np.linalg.norm(step, 2) - rounding)
