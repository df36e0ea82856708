"""Balance Gymnasium's `Pendulum-v1` without knowing its equations: collect, design, run.

    pip install gymnasium
    python -m safedmd.examples.gymnasium_pendulum FOLDER

This process is the rig. The `safedmd` commands run beside it, as they would beside real hardware.
"""

import contextlib
import math
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from safedmd.designer import design
from safedmd.runtime import Controller
from safedmd.sim import Rig

PROBLEM = """\
name = "gymnasium"
dt = 0.05

[states]                  # theta = 0 is upright; the motor can hold it up to 0.41
theta = [-0.5, 0.5]
omega = [-2, 2]

[inputs]
torque = [-2, 2]

[data]
files = ["logs/*.csv"]
"""
BLIND_EPISODES = 20
HELD_EPISODES = 200
STARTS = 4


class Pendulum:
    """The environment, as a sensor and a motor."""

    def __init__(self) -> None:
        self.environment: Any = gymnasium.make("Pendulum-v1").unwrapped
        self.observation, _ = self.environment.reset(seed=0)

    def place(self, state: ArrayLike) -> None:
        theta, omega = self.environment.state = np.array(state, dtype=float)
        self.observation = math.cos(theta), math.sin(theta), omega

    def read(self) -> tuple[float, float]:
        cosine, sine, omega = self.observation
        return math.atan2(sine, cosine), float(omega)

    def apply(self, torque: ArrayLike) -> None:
        self.observation, *_ = self.environment.step(torque)


@contextlib.contextmanager
def beside(*words: object) -> Iterator[str | None]:
    """Runs a command, and gives the endpoint at which it looks for the rig."""
    with tempfile.TemporaryDirectory() as private:
        endpoint = None if sys.platform == "win32" else f"ipc://{private}/rig"
        command = [sys.executable, "-m", "safedmd.cli", *map(str, words)]
        command += ["--connect", endpoint] if endpoint else []
        with subprocess.Popen([*command, "--supervised"], stdin=subprocess.PIPE) as process:
            yield endpoint
            if process.wait():
                raise SystemExit(process.returncode)


def edge(controller: Path, count: int) -> list[ArrayLike]:
    """States all round the certified region, just inside it."""
    lyapunov = Controller.load(controller).lyapunov
    states = np.random.default_rng(0).uniform([-0.5, -2], [0.5, 2], (100 * count, 2))
    inside = [state for state in states if lyapunov(state) < 1]
    return [state * math.sqrt(0.99 / lyapunov(state)) for state in inside[:count]]


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    problem, controller = folder / "gymnasium.toml", folder / "gymnasium.json"
    problem.write_text(PROBLEM)
    pendulum = Pendulum()
    rig = Rig(problem, read=pendulum.read, apply=pendulum.apply)

    def collect(starts: Sequence[ArrayLike], *flags: object) -> None:
        strong = ("--amplitude", 1, "--dwell", 0.25, "--episodes", len(starts))
        with beside("collect", problem, "-o", folder / "logs", *strong, *flags) as endpoint:
            for start in starts:
                pendulum.place(start)
                rig.serve(endpoint, lockstep=True)

    # With no controller yet it soon falls, so the first logs are short episodes from near upright.
    collect(list(np.random.default_rng(0).uniform(-0.05, 0.05, (BLIND_EPISODES, 2))))
    design(problem).save(controller)

    # That controller holds it up while more are recorded, all over its region.
    collect(edge(controller, HELD_EPISODES), "--controller", controller, "--duration", 1)
    result = design(problem)
    result.save(controller)
    print(result, flush=True)

    for start in edge(controller, STARTS):
        pendulum.place(start)
        with beside("run", controller) as endpoint:
            end = rig.serve(endpoint, lockstep=True, duration=10).final_state
        print(f"from {np.asarray(start).tolist()} to {end}", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "gymnasium-pendulum"))
