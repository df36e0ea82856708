"""A controller as the policy of a Gymnasium environment. The library is never imported: the environment brings it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from safedmd.protocol.errors import InputError, excerpt, plural
from safedmd.protocol.signals import measured, names
from safedmd.runtime.law.controller import Controller


def as_policy(
    controller: Controller, environment: Any, observe: Callable[[Any], ArrayLike] | None = None
) -> Callable[[Any], NDArray[Any]]:
    """A function from an observation to an action. `observe` turns the observation into the measured states.

    Call `controller.reset()` with each reset of the environment.
    """
    if not isinstance(controller, Controller):
        raise InputError(f"as_policy: expected a Controller, found {excerpt(controller)}; use Controller.load(path)")
    file, actions = controller.file, environment.action_space
    sensors, dt = names(measured(file.states)), getattr(environment.unwrapped, "dt", file.dt)
    if actions.shape != (len(file.inputs),) or not np.issubdtype(actions.dtype, np.floating):
        needed = plural(len(file.inputs), "real number")
        raise InputError(f"as_policy: the actions are {actions}, but the controller gives {needed}; wrap the actions")
    if abs(dt / file.dt - 1) > 1e-6:
        raise InputError(f"as_policy: the environment steps by {dt:g} s, not {file.dt:g}; design with dt = {dt:g}")
    if observe is None and (shape := environment.observation_space.shape) not in (None, (len(sensors),)):
        raise InputError(
            f"as_policy: an observation has the shape {shape}, but the controller reads {', '.join(sensors)}; "
            "give `observe`, a function from the one to the other"
        )

    def policy(observation: Any) -> NDArray[Any]:
        command = controller(observation if observe is None else observe(observation))
        action: NDArray[Any] = np.clip(command, actions.low, actions.high).astype(actions.dtype)
        controller.sent(action)
        return action

    return policy
