"""Stored plans, and the horizon. A local solver finds only what it starts close to, so these decide what is covered.

Starts that the shipped solver misses are tried with far more effort, and a plan found so is stored if it lets the
shipped solver cover them. Each stored plan is a start for the next, so the covered set grows outwards.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from safedmd.designer.planning.effort import affordable_iterations
from safedmd.protocol.arrays import Array, Indices
from safedmd.protocol.files.controller_file import ControllerFile
from safedmd.protocol.files.planner import MAX_PLANS
from safedmd.runtime.fleet import Fleet
from safedmd.runtime.law.planning.tables import Quality, Slot

_PROBES = 1200
_MOST_NUMBERS = 16_000  # in all stored plans: 64 kB of a microcontroller's flash
_EFFORT, _POLISH, _GUESSES = 50, 25, 2
_PATIENCE = 40  # starts in a row that give nothing to store
_NEIGHBOURS = 100
_WORTH_DOUBLING = 0.004  # the share by which a horizon twice as long must raise the covered starts


def with_planner(controller: ControllerFile, **changes: object) -> ControllerFile:
    assert controller.planner is not None
    return replace(controller, planner=replace(controller.planner, **changes))  # type: ignore[arg-type]


def stock_library(
    controller: ControllerFile, horizon: int, longest: int, progress: Callable[[float], None]
) -> ControllerFile:
    """With stored plans, and with the `horizon` doubled while that helps, up to `longest`."""
    library, shortest = _Library(_with_horizon(controller, horizon)), horizon
    library.grow(progress)
    best, missed, idle = library.controller, len(library.missed), 0
    # While most starts are missed, they may be just one more swing away.
    while horizon < longest and missed and idle < 1 + (2 * missed > _PROBES):
        horizon, idle = min(2 * horizon, longest), idle + 1
        library.adopt(_with_horizon(library.controller, horizon), library.missed)
        library.grow(progress)
        if missed - len(library.missed) > _WORTH_DOUBLING * (_PROBES - missed):
            best, missed, idle = library.controller, len(library.missed), 0
    # The horizon bounds a sample's work, so give back what the stored plans have made needless.
    assert best.planner is not None
    for horizon in range(max(shortest, best.planner.horizon // 2), best.planner.horizon, best.planner.horizon // 8 + 1):
        shorter = _with_horizon(best, horizon)
        if Fleet(shorter).covers(library.probes).sum() >= (1 - _WORTH_DOUBLING) * (_PROBES - missed):
            return shorter
    return best


def _with_horizon(controller: ControllerFile, horizon: int) -> ControllerFile:
    assert controller.planner is not None
    iterations = affordable_iterations(controller.planner, horizon, controller.dt)
    return with_planner(controller, horizon=horizon, iterations=iterations)


class _Library:
    def __init__(self, controller: ControllerFile) -> None:
        assert controller.planner is not None
        self.rng, self.planner = np.random.default_rng(0), controller.planner
        self.n, (self.m, self.size) = len(self.planner.model.weights), self.planner.objective.gain.shape
        self.probes = self.rng.uniform(self.planner.low[: self.n], self.planner.high[: self.n], (_PROBES, self.n))
        self.scaled = (self.probes - self.planner.centre[: self.n]) / self.planner.units[: self.n]
        self.missed = np.arange(_PROBES)
        self.adopt(controller, self.missed)

    def adopt(self, controller: ControllerFile, to_try: Indices) -> None:
        assert controller.planner is not None
        self.controller, self.planner = controller, controller.planner
        self.missed = np.setdiff1d(self.missed, to_try[Fleet(controller).covers(self.probes[to_try])])
        self.thorough = Fleet(with_planner(controller, iterations=_EFFORT))

    def grow(self, progress: Callable[[float], None]) -> None:
        unaided = Fleet(with_planner(self.controller, iterations=_EFFORT, stored=()))
        idle = 0
        while idle < _PATIENCE and len(self.missed) and len(self.planner.stored) < MAX_PLANS:
            start = self.probes[self._pick(near=idle % 2 == 1)]
            plan, idle = self._solve(start, unaided), idle + 1
            if plan is not None:
                stored = (*self.planner.stored, plan)
                if sum(each.size for each in stored) > _MOST_NUMBERS:
                    break
                nearby = self.missed[np.argsort(self._distances([plan]))[:_NEIGHBOURS]]
                trial = with_planner(self.controller, stored=stored)
                if (gained := Fleet(trial).covers(self.probes[nearby])).any():
                    self.adopt(trial, nearby[gained])
                    idle = 0
            progress(1 - len(self.missed) / _PROBES)

    def _pick(self, *, near: bool) -> int:
        """A far start gives a long plan that serves many; one next to covered starts is more often within reach."""
        drawn = self.rng.choice(self.missed, 8)
        covered = np.vstack([np.delete(self.scaled, self.missed, axis=0), np.zeros(self.n)])
        return int(drawn[np.argmin(KDTree(covered).query(self.scaled[drawn])[0]) if near else 0])

    def _distances(self, plans: list[Array]) -> Array:
        return np.asarray(KDTree(np.vstack(plans)[:, : self.n]).query(self.scaled[self.missed])[0])

    def _solve(self, start: Array, unaided: Fleet) -> Array | None:
        """The cheapest plan from the stored ones and from random guesses, if any keeps its margins."""
        self.thorough.first_step(start)
        found = [self._polished(self.thorough)]
        for _ in range(_GUESSES):
            self._guess(unaided, start)
            found.append(self._polished(unaided))
        return min(found, key=lambda each: each[0])[1]

    def _guess(self, fleet: Fleet, start: Array) -> None:
        """Plan from inputs that jump between random levels, with no feedback."""
        arrays, horizon = fleet.kernel.arrays, self.planner.horizon
        length = int(self.rng.integers(horizon // 4, horizon * 3 // 4 + 1))
        levels = self.rng.uniform(-1.5, 1.5, (int(self.rng.integers(1, 8)), self.m))
        fleet.kernel.reset()
        arrays["x"][:], arrays["plan_knots"][:], arrays["plan_memory"][Slot.STEERED] = start, 0, length
        self._knots(fleet, length)[:, self.size :] = levels[np.arange(length) * len(levels) // max(length, 1)]
        fleet.kernel.step()

    def _polished(self, fleet: Fleet) -> tuple[float, Array | None]:
        memory, last_input = (fleet.kernel.arrays[name] for name in ("plan_memory", "last_input"))
        for _ in range(_POLISH):
            if memory[Slot.QUALITY] < Quality.SAFE:
                return np.inf, None
            memory[Slot.AGE], last_input[:] = 0, self.planner.centre[-self.m :]
            fleet.kernel.step()
        knots = self._knots(fleet, int(memory[Slot.LENGTH]) + 1).round(4)
        knots[-1, self.size :] = 0  # the last knot has no input
        return float(memory[Slot.COST]), knots

    def _knots(self, fleet: Fleet, count: int) -> Array:
        return fleet.kernel.arrays["plan_knots"][: count * (self.size + self.m)].reshape(count, self.size + self.m)
