"""The states of a two-state plant from which any inputs at all reach the setpoint inside the ranges."""

import itertools

import numpy as np
from scipy import sparse

from safedmd.protocol.signals import highs, lows, setpoints

POINTS, INPUT_LEVELS = 241, 9


def recoverable_area(plant):
    """By value iteration on a grid. A state's value is 1 if it can be saved, and is interpolated between points."""
    low, high = lows(plant.states), highs(plant.states)
    spacing = (high - low) / (POINTS - 1)
    states = low + spacing * np.array(list(itertools.product(range(POINTS), repeat=2)))
    levels = np.linspace(lows(plant.inputs), highs(plant.inputs), INPUT_LEVELS)
    moves = [_interpolation((plant.step(states, np.tile(u, (len(states), 1))) - low) / spacing) for u in levels]
    home = (np.abs(states - setpoints(plant.states)) <= 2.5 * spacing).all(axis=1)
    value, change = home.astype(float), 1.0
    while change > 1e-5:
        better = np.maximum(home, np.max([move @ value for move in moves], axis=0))
        value, change = better, (better - value).max()
    return float((value > 0.5).mean() * np.prod(high - low))


def _interpolation(places):
    """The matrix that reads values at these places, in grid units. Outside the grid it reads 0."""
    rows = np.flatnonzero(((places >= 0) & (places <= POINTS - 1)).all(axis=1))
    corner = np.minimum(places[rows].astype(int), POINTS - 2)
    share, matrix = places[rows] - corner, 0
    for side in itertools.product((0, 1), repeat=2):
        weights, columns = np.where(side, share, 1 - share).prod(axis=1), (corner + side) @ [POINTS, 1]
        matrix = matrix + sparse.csr_array((weights, (rows, columns)), shape=(len(places), POINTS**2))
    return matrix
