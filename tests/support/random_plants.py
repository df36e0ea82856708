"""Seeded random plants with every state measured, and their logs."""

import numpy as np
from scipy.linalg import solve_continuous_are

from safedmd.designer import Logs, Problem

DT = 0.02


def advance(field, x, u):
    a = field(x, u)
    b = field(x + DT / 2 * a, u)
    c = field(x + DT / 2 * b, u)
    return x + DT / 6 * (a + 2 * b + 2 * c + field(x + DT * c, u))


def random_plant(n, seed):
    """ẋ for rows of states and inputs: linear, with a sine, a product and a cube."""
    rng, m = np.random.default_rng([n, seed]), 1 + (n > 2) * (seed % 2)
    A, B = rng.normal(size=(n, n)) * 1.5 / n**0.5 - 0.5 * np.eye(n), rng.normal(size=(n, m))
    G, (i, j, k) = 0.3 * rng.normal(size=(3, n)), rng.integers(n, size=3)

    def field(x, u):
        return x @ A.T + u @ B.T + np.column_stack([np.sin(x[:, i]) - x[:, i], x[:, j] * x[:, k], x[:, k] ** 3 / 3]) @ G

    return field, A, B


def double_pendulum(x, u):
    """On a cart whose acceleration is the input. Both links are upright at zero."""
    _, a, b, v, da, db = x.T
    cos, sin = np.cos(a - b), np.sin(a - b)
    first = 2 * (9.81 * np.sin(a) - u[:, 0] * np.cos(a)) - db**2 * sin
    second = 9.81 * np.sin(b) - u[:, 0] * np.cos(b) + da**2 * sin
    return np.column_stack(
        [v, da, db, u[:, 0], (first - cos * second) / (2 - cos**2), (2 * second - cos * first) / (2 - cos**2)]
    )


def logged(field, A, B, states, inputs, seed, noise=0.0, length=30, rows=30_000, piloted=False):
    """A problem with runs from random starts, under random inputs and perhaps LQ feedback."""
    rng, count, states, inputs = np.random.default_rng(seed), rows // length, np.array(states), np.array(inputs)
    K = -(inputs[:, None] ** 2) * B.T @ solve_continuous_are(A, B, np.diag(states**-2.0), np.diag(inputs**-2.0))
    x, xs, us = rng.uniform(-1, 1, (count, len(states))) * states * rng.uniform(0.1, 1, (count, 1)), [], []
    for _ in range(length):
        xs.append(x + noise * rng.standard_normal(x.shape))
        random = rng.uniform(-1, 1, (count, len(inputs))) * inputs
        us.append(np.clip(xs[-1] @ K.T + random / 2, -inputs, inputs) if piloted else random)
        x = np.clip(advance(field, x, us[-1]), -4 * states, 4 * states)
    names = [f"x{i}" for i in range(len(states))] + [f"u{j}" for j in range(len(inputs))]
    ranges = [(name, (-half, half)) for name, half in zip(names, [*states, *inputs], strict=True)]
    runs = np.concatenate([xs, us], axis=2).transpose(1, 0, 2)
    runs = [run[np.logical_and.accumulate((np.abs(run[:, : len(states)]) < 1.5 * states).all(axis=1))] for run in runs]
    data = Logs([dict(zip(names, run.T, strict=True)) for run in runs if len(run) > 2])
    return Problem(dt=DT, states=dict(ranges[: len(states)]), inputs=dict(ranges[len(states) :]), data=data)
