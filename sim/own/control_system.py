"""A plant that is a python-control system. The library is never imported: the system brings it along."""

import itertools
from typing import Any

import numpy as np

from safedmd.protocol.arrays import Array
from safedmd.protocol.errors import InputError
from safedmd.sim.own.base import OwnPlant, Sizes
from safedmd.sim.own.function import FunctionPlant


def system_plant(sizes: Sizes, system: Any) -> OwnPlant:
    if not hasattr(system, "dynamics") or not system.nstates:
        raise InputError(
            f"{sizes.where}: this {type(system).__name__} has no states of its own to give ranges to; "
            "pass control.ss(system), or a system from control.nlsys with its `states`"
        )
    sizes.require(system.nstates, system.ninputs, ", ".join([*system.state_labels, *system.input_labels]))
    if system.dt is None:
        raise InputError(f"{sizes.where}: its timebase is not given; make it with dt=0, or with its sampling time")
    discrete = bool(system.dt)
    steps = sizes.steps_of(system.dt) if discrete and system.dt is not True else 1
    is_linear, calls = hasattr(system, "A"), itertools.count()

    def function(x: Array, u: Array) -> Array:
        for _ in range(steps):
            # The time moves on with each call, so that a system which depends on it gives two answers.
            x = x @ system.A.T + u @ system.B.T if is_linear else system.dynamics(next(calls) * sizes.dt, x, u)
        return np.asarray(x)

    return FunctionPlant(sizes, function, discrete=discrete, batch=is_linear)
