"""Runs of an observer's exported law, with its clipping and its governor, which no LMI here covers."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from safedmd.designer.model.identification import half_ranges
from safedmd.designer.model.output_model import OutputModel
from safedmd.protocol.arrays import Array
from safedmd.protocol.files.controller_file import ControllerFile
from safedmd.protocol.signals import highs, lows, setpoints

MOST_SAMPLES = 6000
Rigs = Callable[[Array], Array]  # takes the inputs of many runs, and gives their next readings


@dataclass(frozen=True, eq=False)
class Runs:
    """(samples, runs, signals), in physical units."""

    readings: Array
    commands: Array


def run_law(controller: ControllerFile, rigs: Rigs, first: Array, references: Array, samples: int) -> Runs:
    assert controller.recursion is not None
    recursion, governor, size = controller.recursion, controller.governor, controller.dictionary.size
    low, high, steady = lows(controller.inputs), highs(controller.inputs), setpoints(controller.inputs)
    w, spent, memory = controller.first(first), np.zeros(len(first)), slice(size, size + len(recursion.limits))
    readings, commands = np.tile(first, (samples + 1, 1, 1)), np.zeros((samples, len(first), len(steady)))
    gain = np.hstack([controller.K, recursion.gain]).T
    with np.errstate(all="ignore"):
        for k in range(samples):
            commands[k] = np.minimum(np.maximum(steady + w @ gain, low), high)
            w[:, memory] = w @ recursion.update.T + (commands[k] - steady) @ recursion.input_gain.T
            readings[k + 1] = rigs(commands[k])
            w[:, :size] = controller.dictionary.lift(readings[k + 1])
            if governor is not None:
                w[:, memory.stop :], spent = governor.advance(w[:, memory.stop :], spent, references)
    return Runs(readings[:-1], commands)


def modelled(model: OutputModel, x: Array, gains: Array, loads: Array, rest: Array) -> Rigs:
    """Rigs that follow the short model from the states x. Each has its own load, and gain about `rest`."""
    plain, p, m = model.plain, model.p, model.m
    centre, steady, input_units = setpoints(model.outputs), setpoints(model.inputs), half_ranges(model.inputs)
    on_z, on_u = np.delete(plain.G, slice(p, p + m), axis=1) / model.units, plain.G[:, p : p + m]
    state = x.copy()
    y = centre + (state @ plain.C.T + plain.c) * model.units[:p]

    def step(inputs: Array) -> Array:
        acting = rest + gains * ((inputs - steady) / input_units - rest) + loads
        state[:] = state @ plain.F.T + model.dictionary.lift(y) @ on_z.T + acting @ on_u.T
        y[:] = centre + (state @ plain.C.T + plain.c) * model.units[:p]
        return y

    return step
