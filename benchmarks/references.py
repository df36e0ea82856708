"""How much of a range `track` certifies on textbook plants, and how quickly the compiled law crosses it.

Run it as `python benchmarks/references.py`. The plants that judge the law are integrated by scipy.
"""

import numpy as np
from scipy.integrate import odeint

from safedmd.designer import Problem, design
from safedmd.runtime import Controller

TOLERANCE = 0.01  # of a step


def tanks(x, u):
    return [0.5 * u[0] - 0.1 * np.sqrt(x[0]), 0.1 * np.sqrt(x[0]) - 0.1 * np.sqrt(x[1])]


def reactor(x, u):
    rate = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
    return [1 - x[0] - rate, 350 - x[1] + 209.2 * rate + 2.092 * (u[0] - x[1])]


def magnet(x, u):
    return [x[1], 9.81 - 9.81e-4 * u[0] ** 2 / x[0] ** 2]


# The rate, dt, the tracked state, and each state's and then the input's (low, setpoint, high).
PLANTS = (
    (tanks, 1, "lower", {"upper": (1, 4, 9), "lower": (1, 4, 9), "flow": (0, 0.4, 1)}),
    (reactor, 0.01, "T", {"c": (0.2, 0.5, 0.8), "T": (335, 350, 365), "coolant": (270, 300, 330)}),
    (magnet, 0.001, "gap", {"gap": (0.005, 0.01, 0.015), "speed": (-0.3, 0, 0.3), "current": (0, 1, 2)}),
)


def measure(rate, dt, tracked, signals):
    *states, actuator = signals
    result = design(
        Problem(
            dt=dt,
            states={name: signals[name][::2] for name in states},
            inputs={actuator: signals[actuator][::2]},
            setpoint={name: values[1] for name, values in signals.items()},
            plant={"rate": lambda x, u: np.transpose(rate(x.T, u.T)), "batch": True},
            design={"track": [tracked]},
        )
    )
    summary, controller, place = result.summary(), Controller(result.controller), states.index(tracked)
    (low, high), x = summary["reference_range"][tracked], np.array([signals[name][1] for name in states], dtype=float)
    controller.reference[:], step, samples = high, high - x[place], 0
    while abs(x[place] - high) > TOLERANCE * step:
        x = odeint(lambda x, _, u: rate(x, u), x, [0, dt], args=(controller(x),))[-1]
        samples += 1
    load = summary["load"][actuator]
    return (
        f"{result.grade}, {tracked} from {low:.4g} to {high:.4g}, load {load:.3g}, to the top in {samples * dt:.3g} s"
    )


if __name__ == "__main__":
    for plant in PLANTS:
        print(f"{plant[0].__name__}: {measure(*plant)}", flush=True)
