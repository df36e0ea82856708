"""The whole way on a plant that nobody here wrote: collect, design from the logs alone, run."""

import json
import re
import subprocess
import sys

import gymnasium
import numpy as np
import pytest

from safedmd.runtime import Controller


@pytest.mark.long
def test_the_pendulum_balances_from_the_edge_of_the_region(tmp_path):
    command = [sys.executable, "-P", "-m", "safedmd.examples.gymnasium_pendulum", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, check=False)
    assert done.returncode == 0, done.stderr
    controller = Controller.load(tmp_path / "gymnasium.json")
    assert controller.file.grade == "validated"

    runs = re.findall(r"^from (\[.*\]) to (\[.*\])$", done.stdout, re.MULTILINE)
    assert len(runs) == 4
    for start, end in runs:
        assert 0.98 < controller.lyapunov(json.loads(start)) <= 1
        assert np.abs(json.loads(end)).max() < 1e-3

    # The certificate holds on the environment itself, and its region is no mere dot.
    environment = gymnasium.make("Pendulum-v1").unwrapped
    states = np.random.default_rng(1).uniform([-0.5, -2], [0.5, 2], (2000, 2))
    inside = [state for state in states if controller.lyapunov(state) <= 1]
    assert len(inside) > 600
    for state in inside:
        environment.state = state
        torque = controller(state)
        environment.step(torque)
        assert abs(torque[0]) <= 2
        assert controller.lyapunov(environment.state) < controller.lyapunov(state)
