"""Samples drawn from a plant's equations."""

import numpy as np

from safedmd.designer.data.samples import Samples
from safedmd.designer.problem.settings import Sampling
from safedmd.protocol.arrays import Array
from safedmd.protocol.errors import InputError
from safedmd.protocol.signals import setpoints
from safedmd.sim.plant import Plant


def sample_plant(plant: Plant, sampling: Sampling, low: Array, high: Array) -> Samples:
    """Independent and uniform between `low` and `high`, which list the states and then the inputs."""
    rng, n, m = np.random.default_rng(sampling.seed), len(plant.states), len(plant.inputs)
    points = rng.uniform(low, high, ((m + 1) * sampling.count, n + m))
    states, inputs = points[:, :n], points[:, n:]
    if sampling.basis is not None:
        inputs = setpoints(plant.inputs) + np.repeat(np.vstack([np.zeros(m), sampling.basis]), sampling.count, 0)
    parts = range(0, len(states), 20_000)
    successors = np.vstack([plant.step(states[k : k + 20_000], inputs[k : k + 20_000]) for k in parts])
    undefined = np.flatnonzero(~np.isfinite(successors).all(axis=1))
    if len(undefined):
        raise InputError(
            f"{plant.where}: the plant is undefined at or just after the state {states[undefined[0]].tolist()} "
            f"under the input {inputs[undefined[0]].tolist()}; narrow the ranges, or mend the equations"
        )
    return Samples.independent(states, inputs, successors + sampling.noise * rng.uniform(-1, 1, successors.shape))
