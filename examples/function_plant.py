"""A plant that is a Python function: design for it, then run it in the loop."""

import numpy as np

from safedmd.designer import Problem, design
from safedmd.protocol.arrays import Array
from safedmd.runtime import Controller


def pendulum(x: Array, u: Array) -> Array:
    """dx/dt, with a row for each state."""
    theta, omega = x.T
    return np.column_stack([omega, 9.81 * np.sin(theta) - 0.1 * omega + u[:, 0]])


problem = Problem(
    dt=0.01,
    states={"theta": (-2, 2), "omega": (-8, 8)},
    inputs={"torque": (-30, 30)},
    plant={"rate": pendulum, "batch": True},
)
result = design(problem)
run = problem.rig(x0=[1, 0]).run(Controller(result.controller), duration=10, lockstep=True)
print(result.grade, *run.final_state)
