"""`track`: the search for a wide reference range that the references can cross quickly."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from itertools import islice

import numpy as np

from safedmd.designer.bounds.sectors import slope_range
from safedmd.designer.methods.modeller import Modeller
from safedmd.designer.model.state_model import UNDRIVEN, StateModel
from safedmd.designer.problem.box import Box, reach_of
from safedmd.designer.problem.goals import DEFAULT_LOAD
from safedmd.designer.problem.outline import Outline
from safedmd.designer.proof.certified import Certified
from safedmd.designer.synthesis.cancelling import Cancelling
from safedmd.designer.synthesis.formulation import Proposal
from safedmd.designer.synthesis.lq import LinearPlant
from safedmd.designer.synthesis.tracking import Following, TrackingFormulation, steady_states
from safedmd.protocol.arrays import Array
from safedmd.protocol.errors import CertificationError
from safedmd.protocol.signals import Signal, names

# Of the box: how far the equilibria may go, and how much room the states have around them.
_SPANS = (0.7, 0.5, 0.35, 0.2, 0.1, 0.04)
# Each (room, share of the inputs): first with all of the inputs' ranges, and then clipped.
_LADDERS = (
    ((1.0, 1.0), (0.5, 1.0), (0.25, 1.0), (0.12, 1.0)),
    ((0.5, 0.4), (0.4, 0.25), (0.25, 0.15), (0.12, 0.05), (0.06, 0.02)),
)
_RATES = (0.45, 0.1)  # of the slowest mode's
_RATE_WEIGHT = 0.3  # the proved decay is all that moves a reference under a large load
# Time constants of the slowest mode to the end of the reference range, times its span squared: a narrow range is
# not given up for speed as readily as a wide one.
_BRISK = 5.0
_FURTHEST = 200.0  # ranges that another signal may have to go for one range of a tracked one


class TrackingSearch:
    def __init__(self, modeller: Modeller, progress: Callable[[float], None]) -> None:
        self._modeller, self._progress = modeller, progress
        self._goals, self._outline, source = modeller.settings.goals, modeller.source.outline, modeller.source
        self._tracked = [names(self._outline.states).index(name) for name in self._goals.track]
        plain = LinearPlant.of(source.truth or modeller.regression.solve_pruned(), self._outline, modeller.settings)
        self._moves = self._steady_moves(plain)
        self._plant, self._speed = plain.integrating(self._tracked)
        self._gains = list(islice(self._plant.gains(as_weighted=bool(self._goals.weights)), 3))
        self._default_load = DEFAULT_LOAD * plain.units.inputs

    def run(self) -> Certified | None:
        """The widest range that is brisk under the whole load. A load that was not asked for may give way."""
        asked, complete = self._goals.load, len(self._goals.reference_range) == len(self._tracked)
        loads = [self._default_load, self._default_load / 4, 0 * self._default_load] if asked is None else [asked]
        spans = _SPANS[: 1 if complete else None]
        # A wide range under a smaller load is of more use than next to none under the whole one.
        trials = [
            (2.5 * i + j, load, span)
            for i, load in enumerate(loads)
            for j, span in enumerate(spans)
            if j % (i + 1) == 0
        ]
        trials.sort(key=lambda trial: trial[0])
        quickest, tries = None, 0
        for done, (_, load, span) in enumerate(trials):
            self._progress(done / len(trials))
            if (found := self._best_for(self._references(span), load)) is None:
                continue
            if quickest is None or self._crossing(found) < 0.6 * self._crossing(quickest):
                quickest = found
            if self._crossing(quickest) * self._speed * span**2 < _BRISK or (tries := tries + 1) == 3:
                break
        return quickest

    def _crossing(self, certified: Certified) -> float:
        """About how many samples the references take from the setpoint to the end of their ranges."""
        governor = certified.controller.governor
        assert governor is not None
        # The proved decay refills the budget at the least, and the gauge does so at the loop's own speed.
        refill = max(governor.budget * (1 - governor.decay), (governor.budget - 2 * governor.gauge_slack) * self._speed)
        return float((governor.costs * np.abs(governor.span).max(axis=0)).max()) / refill

    def _steady_moves(self, plant: LinearPlant) -> Array:
        """How far each state and input moves, in the largest box's units, for a physical unit of each reference."""
        units, count = plant.units, len(self._tracked)
        states, inputs = steady_states(plant.A, plant.B, self._tracked)
        moves = np.vstack([states[: units.n], inputs])
        missed = np.abs(states[self._tracked] - np.eye(count)).max(axis=0)
        for name, miss, move in zip(self._goals.track, missed, np.abs(moves).max(axis=0), strict=True):
            if miss > 1e-4 or move > _FURTHEST:
                others = " while the other tracked signals stay where they are" * (count > 1)
                raise CertificationError(
                    f"no steady input can move {name!r}{others}: at rest it always has the same value, as a speed or "
                    "the tilt of a balanced pole does. Track one that can rest at other values, such as a position",
                    {"cause": "untrackable", "signal": name},
                )
        return np.asarray(
            moves * (units.half_widths / self._modeller.largest.half_widths)[:, None] / units.states[self._tracked]
        )

    def _references(self, span: float) -> tuple[Signal, ...]:
        """The tracked signals with their reference ranges: as given, or such that no state goes beyond `span`."""
        moves = np.abs(self._moves)
        moves[self._modeller.largest.n :] /= 1.5  # an input may need less than its slope at the setpoint says
        reach = 1 / moves.max(axis=0)
        reach *= span / (moves @ reach).max()
        signals = []
        for index, half in zip(self._tracked, reach.tolist(), strict=True):
            state = self._outline.states[index]
            low, high = self._goals.reference_range.get(state.name, (state.setpoint - half, state.setpoint + half))
            signals.append(replace(state, low=low, high=high))
        return tuple(signals)

    def _best_for(self, signals: tuple[Signal, ...], load: Array) -> Certified | None:
        """Smaller boxes are tried for as long as they pay."""
        largest, best = self._modeller.largest, None
        states, inputs = np.split(np.abs(self._moves) @ reach_of(signals).max(axis=0), [largest.n])
        for ladder in _LADDERS:
            for share, input_share in ladder:
                room = share * min(4 * states.max(), 1)
                box = largest.scaled(np.minimum(np.append(states + room, inputs + input_share), 1))
                reach = self._modeller.source.input_reach() if input_share == 1 else np.tile(box.inputs, (2, 1))
                found = self._on_box(
                    replace(box, input_reach=reach + load), self._outline.limited_to(reach), signals, load
                )
                if best is None or (found is not None and found[0] > best[0]):
                    best = found
                elif input_share == 1:
                    break
            if best is not None:
                return self._tuned(*best)
        return None

    def _on_box(
        self, box: Box, outline: Outline, signals: tuple[Signal, ...], load: Array
    ) -> tuple[float, Proposal] | None:
        cancelling, settings = self._cancelling(box), self._modeller.settings
        if cancelling is None:
            return None
        ratios = box.half_widths / self._plant.units.half_widths
        speeds = self._speed * ratios[self._tracked]
        for K, share in itertools.product(self._gains, cancelling.shares[::2]):
            head_start = self._plant.head_start(K, len(signals))
            head_start *= ratios[: head_start.shape[1]]
            asked = Following(
                signals, load, self._plant.in_units_of(box, K, len(signals)), speeds, head_start, self._speed
            )
            formulation = TrackingFormulation.of(outline, cancelling.scaled(share), asked)
            if formulation is None and not share:  # where the equilibria lie hardly depends on the gain
                return None
            for rate in [settings.rate] if settings.rate else [part * self._plant.slowest(K) for part in _RATES]:
                if formulation and (found := self._scored(formulation.propose(rate, 1.0))):
                    return found
        return None

    def _cancelling(self, box: Box) -> Cancelling | None:
        modeller = self._modeller
        if (regression := modeller.regression_on(box)) is None:
            return None
        model = StateModel.of(regression.solve_pruned(), box)
        (centre, radius), undriven = slope_range(model.dictionary, model.W, box.states), model.drivers == UNDRIVEN
        bound = modeller.source.bound_slopes(model, regression.width, modeller.settings.delta)
        if not (np.isfinite(radius).all() and (bound.gains < 1e3).all() and np.isfinite(bound.offsets).all()):
            return None
        radii, allowed = np.pad(radius, ((0, 0), (0, len(box.inputs)))), np.tile(undriven, (len(box.inputs), 1))
        return Cancelling.of(model, centre * undriven[:, None], radii, bound, modeller.settings.delay, allowed)

    def _tuned(self, score: float, proposal: Proposal) -> Certified:
        for factor in () if self._modeller.rate else (1.35, 1 / 1.35):
            while (found := self._scored(proposal.formulation.propose(factor * proposal.rate, 1.0))) and found[
                0
            ] > score:
                score, proposal = found
        certified = proposal.formulation.export(proposal)
        certified.verify()
        return certified

    def _scored(self, proposal: Proposal | None) -> tuple[float, Proposal] | None:
        """By how fast the references may move, and by the radius of the region."""
        if proposal is None:
            return None
        try:
            certified = proposal.formulation.export(proposal)
        except CertificationError:
            return None
        speed = _RATE_WEIGHT * np.log(proposal.rate) - np.log(self._crossing(certified))
        return float(speed + proposal.log_size / len(proposal.reach)), proposal
