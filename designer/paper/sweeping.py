"""The pendulum's tr(P⁻¹) over c = c_x = c_u, for many draws of data. Each seed is one task."""

import math
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from safedmd.designer.paper import published
from safedmd.designer.paper.instance import PENDULUM, Instance, trace
from safedmd.protocol.arrays import Array, Indices, Mask
from safedmd.protocol.errors import InputError, excerpt

MAX_SEEDS = 100_000

_Row = tuple[list[float], list[float], bool, float, bool]  # one seed's part of each field of a Sweep


@dataclass(frozen=True, eq=False)
class Sweep:
    """A row for each seed, and a column for each of `constants`. NaN marks an infeasible design.

    Each seed has one Δ_Φ for all constants; `rounded` marks those for which the paper's own shape was infeasible.
    `true_constants` and `refuted` are what the plant shows of the design at the paper's c = 3e-4.
    """

    constants: Array
    traces: Array
    traces_without_L_w: Array
    rounded: Mask
    true_constants: Array
    refuted: Mask

    def summary(self) -> dict[str, Any]:
        """For each constant, how many seeds are feasible and their mean tr(P⁻¹)."""
        groups = {
            "all": self.traces,
            "paper_shape": self.traces[~self.rounded],
            "without_L_w": self.traces_without_L_w,
        }
        return {
            "seeds": len(self.traces),
            "rounded": int(self.rounded.sum()),
            "refuted": int(self.refuted.sum()),
            "constants": self.constants.tolist(),
            **{
                name: {"feasible": feasible(traces).tolist(), "mean_trace": mean_trace(traces).tolist()}
                for name, traces in groups.items()
            },
        }


def feasible(traces: Array) -> Indices:
    return np.asarray(np.isfinite(traces).sum(axis=0))


def mean_trace(traces: Array) -> Array:
    """Over the feasible seeds; NaN where there is none."""
    return np.asarray(np.nansum(traces, axis=0) / np.where(feasible(traces), feasible(traces), np.nan))


def sweep(
    *,
    seeds: int = published.SEEDS,
    constants: Sequence[float] = tuple(published.TRACES),
    executor: Executor | None = None,
    progress: Callable[[float], None] | None = None,
) -> Sweep:
    """For the seeds 0 to `seeds` − 1, here or through `executor`, which does not change the result."""
    if not isinstance(seeds, int | np.integer) or not 1 <= seeds <= MAX_SEEDS:
        raise InputError(f"seeds: {excerpt(seeds)} will not do; give a whole number from 1 to {MAX_SEEDS}")
    if not len(constants) or not all(0 <= constant < math.inf for constant in constants):
        raise InputError(f"constants: {excerpt(constants)} will not do; give one or more numbers, none negative")
    task, rows = partial(_one_seed, constants=tuple(constants)), []
    results: Iterable[_Row] = map(task, range(seeds)) if executor is None else executor.map(task, range(seeds))
    for row in results:
        rows.append(row)
        if progress is not None:
            progress(len(rows) / seeds)
    return Sweep(np.array(constants, dtype=float), *(np.array(column) for column in zip(*rows, strict=True)))


def _one_seed(seed: int, constants: Sequence[float]) -> _Row:
    instance = Instance.of(PENDULUM, seed)
    if (choice := instance.choice) is None:
        return [math.nan] * len(constants), [math.nan] * len(constants), True, math.nan, False
    with_L_w, without = (
        [trace(instance.solve(choice.region, constant, bilinear_gain=gain)) for constant in constants]
        for gain in (True, False)
    )
    return with_L_w, without, choice.rounded, *instance.on_the_plant(choice.certified)
