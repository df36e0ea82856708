"""Closed-loop simulation of many starts at once, on a plant or on a model of one."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from safedmd.designer.data.samples import Samples
from safedmd.designer.problem.box import Box
from safedmd.protocol.arrays import Array, Indices
from safedmd.protocol.files.controller_file import ControllerFile
from safedmd.protocol.signals import Derivative, highs, lows, names, setpoints


class Dynamics(Protocol):
    def step(self, states: Array, inputs: Array) -> Array:
        """x⁺, for states of shape (..., n)."""


def plant_size(controller: ControllerFile) -> int:
    """n. A controller that is designed for a delay has the pending commands as further states."""
    return len(controller.states) - controller.delay * len(controller.inputs)


def at_rest(controller: ControllerFile, states: Array) -> Array:
    """The plant's states as the controller's whole states, with the steady input pending if there is a delay."""
    pending = setpoints(controller.states)[states.shape[-1] :]
    return np.concatenate([states, np.broadcast_to(pending, (*states.shape[:-1], len(pending)))], axis=-1)


def logged_states(controller: ControllerFile, samples: Samples) -> Array:
    """The samples' states as the controller's whole ones: with a delay, a sample's input is the pending command."""
    return np.hstack([samples.states, samples.inputs]) if controller.delay else samples.states


def advance(controller: ControllerFile, dynamics: Dynamics, states: Array, commands: Array) -> Array:
    """The controller's whole states one sample later, in the loop that its certificate is about."""
    if not controller.delay:
        return dynamics.step(states, commands)
    n = plant_size(controller)
    return np.concatenate([dynamics.step(states[..., :n], states[..., n:]), commands], axis=-1)


def simulate(
    controller: ControllerFile,
    dynamics: Dynamics,
    starts: Array,
    steps: int,
    *,
    delays: Array | float = 0,
    holds: Indices | int = 0,
    filtered: bool = False,
) -> Iterator[tuple[Array, Array]]:
    """(whole states, commands) at each sample, as the runtime would command them, for starts of shape (k, n).

    For each start, commands act `delays` samples later than designed for (a part of a sample as the mean input
    over it), and `holds` of them are lost between two that arrive. With `filtered`, derived states come from
    their filters and not from `dynamics`.
    """
    n, rows, steady = plant_size(controller), np.arange(len(starts)), setpoints(controller.inputs)
    lags = np.floor(delays + controller.delay + 0 * rows).astype(int)
    late = (delays + controller.delay - lags)[:, None]
    queue = np.tile(steady, (lags.max() + 2, len(starts), 1))
    low, high = lows(controller.inputs), highs(controller.inputs)
    filters = [
        (index, names(controller.states).index(state.source.of), *state.source.coefficients(controller.dt))
        for index, state in enumerate(controller.states)
        if filtered and isinstance(state.source, Derivative)
    ]
    whole = at_rest(controller, starts)
    seen = whole.copy()
    seen[:, [index for index, *_ in filters]] = 0
    applied = queue[0].copy()
    with np.errstate(all="ignore"):
        for step in range(steps):
            commands = controller.law(seen)
            if controller.enforce_ranges:
                commands = np.clip(commands, low, high)
            yield whole, commands
            queue[step % len(queue)] = commands
            arrives = (step - lags) % (holds + 1) == 0
            newer, older = (queue[(step - lags - back) % len(queue), rows] for back in (0, 1))
            applied = np.where(arrives[:, None], newer + late * (older - newer), applied)
            whole = dynamics.step(whole[:, :n], applied)
            if controller.delay:
                whole = np.hstack([whole, commands])
            before, seen = seen, whole.copy() if filters else whole
            for index, source, pole, gain in filters:
                seen[:, index] = pole * before[:, index] + gain * (seen[:, source] - before[:, source])


def jacobians(dynamics: Dynamics, box: Box, nudge: float = 1e-4) -> tuple[Array, Array]:
    """(A, B) at the setpoint in box units, by central differences."""
    nudges = nudge * np.eye(len(box.centre))
    slopes = (dynamics.step(*box.physical(nudges)) - dynamics.step(*box.physical(-nudges))) / (2 * nudge * box.states)
    slopes = np.nan_to_num(slopes.T, posinf=0, neginf=0)
    return slopes[:, : box.n], slopes[:, box.n :]
