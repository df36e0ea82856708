"""Runs of an observer's exported law, with its clipping and its governor, which no LMI here covers."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from safedmd.designer.model.identification import half_ranges
from safedmd.designer.model.output_model import OutputModel
from safedmd.protocol.arrays import Array
from safedmd.protocol.files.controller_file import ControllerFile
from safedmd.protocol.signals import highs, lows, setpoints
from safedmd.sim.integrator import integrator_for
from safedmd.sim.plant import Plant

MOST_SAMPLES = 6000
_GLANCE = 60  # samples between looks at whether all runs are at rest
Rigs = Callable[
    [Array, Array], Array
]  # from the inputs of many runs, and the z of their readings, to their next readings


@dataclass(frozen=True, eq=False)
class Runs:
    """(samples, runs, signals), in physical units."""

    readings: Array
    commands: Array


def corners(box: Array) -> Array:
    """Of a box of lows and highs: all, or some. The last is opposite the first, and so on."""
    count = box.shape[1]
    some = np.random.default_rng(0).random((6, count)) < 0.5
    sides = [*itertools.product((False, True), repeat=count)] if count <= 3 else np.vstack([some, ~some[::-1]])
    return np.asarray(np.where(np.array(sides, dtype=bool), box[1], box[0]))


def settling_time(lag: float, jumps: float) -> int:
    """In samples, for a loop with this lag, after a move that the governor cuts into so many jumps."""
    return int(min(lag * (20 + 1.5 * jumps) + 100, MOST_SAMPLES))


def run_law(controller: ControllerFile, rigs: Rigs, first: Array, references: Array, samples: int) -> Runs:
    """Each run starts afresh at its `first` readings. They end early once all have come to rest."""
    assert controller.recursion is not None
    recursion, governor, size = controller.recursion, controller.governor, controller.dictionary.size
    steady, (count, p), m = setpoints(controller.inputs), first.shape, len(controller.inputs)
    low, high = lows(controller.inputs) - steady, highs(controller.inputs) - steady
    w, spent, memory = controller.first(first), np.zeros(count), slice(size, size + len(recursion.limits))
    readings, commands = np.tile(first, (samples + 1, 1, 1)), np.zeros((samples, count, m))
    gain, z, moving = np.vstack([np.hstack([controller.K, recursion.gain]), recursion.update]).T, w[:, :size], True
    still = 1e-5 * np.append(highs(controller.states) - lows(controller.states), high - low)
    with np.errstate(all="ignore"):
        for k in range(samples):
            linear = w @ gain
            commands[k] = u = np.minimum(np.maximum(linear[:, :m], low), high)
            w[:, memory] = linear[:, m:] + u @ recursion.input_gain.T
            readings[k + 1] = y = rigs(u + steady, z)
            z[:] = controller.dictionary.lift(y) if size > p else y - controller.dictionary.offsets
            if governor is not None and moving:
                w[:, memory.stop :], spent = governor.advance(w[:, memory.stop :], spent, references)
                moving = bool(spent.max() >= governor.budget * (1 - 1e-9))
            if k % _GLANCE == _GLANCE - 1:
                recent = np.concatenate([readings[k // 2 : k], commands[k // 2 : k]], axis=2)[k // 3 :]
                if not (np.ptp(recent, axis=0) > still).any():
                    break
    return Runs(readings[: k + 1], commands[: k + 1] + steady)


def stepper(plant: Plant) -> Callable[[Array, Array], Array]:
    """`plant.step`, compiled if it can be: these runs are few and long."""
    integrator = integrator_for(plant)

    def step(states: Array, inputs: Array) -> Array:
        following = np.empty_like(states)
        for row, (state, acting) in enumerate(zip(states, inputs, strict=True)):
            integrator.state[:], integrator.input[:] = state, acting
            integrator.advance()
            following[row] = integrator.state
        return following

    return step


def modelled(model: OutputModel, x: Array, gains: Array, loads: Array, rest: Array) -> Rigs:
    """Rigs that follow the short model from the states x. Each has its own load, and gain about `rest`."""
    plain, p, m, input_units = model.plain, model.p, model.m, half_ranges(model.inputs)
    on_z, on_u = (np.delete(plain.G, slice(p, p + m), axis=1) / model.units).T, plain.G[:, p : p + m].T
    scales, pushes = gains / input_units, rest + loads - gains * (rest + setpoints(model.inputs) / input_units)
    readout, centre = plain.C.T * model.units[:p], setpoints(model.outputs) + plain.c * model.units[:p]
    state = x.copy()

    def step(inputs: Array, z: Array) -> Array:
        state[:] = state @ plain.F.T + z @ on_z + (inputs * scales + pushes) @ on_u
        return np.asarray(state @ readout + centre)

    return step
