"""A controller as the policy of a real Gymnasium environment."""

import gymnasium
import numpy as np
import pytest

from safedmd.designer import InputError, Problem, design
from safedmd.runtime import Controller, as_policy


@pytest.fixture(scope="module")
def controller():
    plant = {"dynamics": {"theta": "omega", "omega": "15*sin(theta) + 3*torque"}}
    states = {"theta": (-0.5, 0.5), "omega": (-2, 2)}
    return Controller(design(Problem(dt=0.05, states=states, inputs={"torque": (-2, 2)}, plant=plant)).controller)


def test_the_policy_balances_the_pendulum(controller):
    environment = gymnasium.make("Pendulum-v1")
    policy = as_policy(controller, environment, lambda seen: [np.arctan2(seen[1], seen[0]), seen[2]])
    observation, _ = environment.reset(seed=1, options={"x_init": 0.2, "y_init": 0.2})
    for _ in range(190):
        action = policy(observation)
        assert environment.action_space.contains(action)
        observation, *_ = environment.step(action)
    assert observation == pytest.approx([1, 0, 0], abs=1e-3)


@pytest.mark.parametrize(
    ("name", "message"),
    [("Pendulum-v1", "give `observe`"), ("CartPole-v1", "Discrete"), ("InvertedPendulum-v5", "design with dt = 0.04")],
)
def test_an_environment_that_does_not_fit_is_refused(controller, name, message):
    with pytest.raises(InputError, match=message):
        as_policy(controller, gymnasium.make(name))
