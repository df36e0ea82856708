"""Gymnasium's inverted double pendulum: design on its MuJoCo model, and be the environment's policy."""

from typing import Any

import gymnasium
import numpy as np

from safedmd.designer import Problem, design
from safedmd.runtime import Controller, as_policy

environment = gymnasium.make("InvertedDoublePendulum-v5", frame_skip=1)
simulation: Any = environment.unwrapped
simulation.model.opt.gravity[0] = 0  # it leans a little, so that no state would be at rest upright

positions = {"cart": (-0.9, 0.9), "lower": (-0.5, 0.5), "upper": (-0.5, 0.5)}
speeds = {"cart_speed": (-3, 3), "lower_speed": (-5, 5), "upper_speed": (-5, 5)}
result = design(Problem(dt=simulation.dt, states=positions | speeds, inputs={"push": (-1, 1)}, plant=simulation.model))
policy = as_policy(Controller(result.controller), environment, observe=lambda _: simulation.state_vector())

observation = environment.reset(seed=0)[0]
simulation.set_state(np.array([0.1, 0.02, -0.02]), np.zeros(3))
for _ in range(1000):
    observation = environment.step(policy(observation))[0]
print(result.grade, *simulation.state_vector())
