"""Which references and starts an observer's grade speaks for: those that its model comes through, with clipping."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from safedmd.designer.bounds.from_outputs import GrowingError
from safedmd.designer.model.identification import half_ranges
from safedmd.designer.model.output_model import OutputModel
from safedmd.designer.problem.goals import DEFAULT_LOAD, Goals
from safedmd.designer.synthesis.observer import offset_at_rest, resting
from safedmd.designer.synthesis.observer_law import Reach
from safedmd.designer.validation.trials import MOST_SAMPLES, corners, modelled, run_law, settling_time
from safedmd.protocol.arrays import Array, Mask
from safedmd.protocol.files.controller_file import ControllerFile
from safedmd.protocol.signals import highs, lows, setpoints

_SHARE = 0.5  # of the room that is left at rest, which a move of the reference may use
_START_SHARES = (0.8, 0.55, 0.35, 0.2, 0.1, 0.04)
_ATTEMPTS = ((1, 1), (0.5, 1), (0.25, 0.8), (0.12, 0.5), (0.06, 0.25))  # shares of the jump, and of the references


def loads_of(goals: Goals, model: OutputModel) -> Array:
    """In half ranges."""
    return np.full(model.m, DEFAULT_LOAD) if goals.load is None else goals.load / half_ranges(model.inputs)


@dataclass(frozen=True, eq=False)
class Reaching:
    """In half ranges. `inputs` are the lowest and highest that the logs speak for, and `jitter` what noise takes
    of them. `steps` is the loop's answer, (samples, inputs and outputs, references), to a unit step."""

    model: OutputModel
    error: GrowingError
    goals: Goals
    tracked: tuple[int, ...]
    band: Array
    inputs: Array
    jitter: Array
    steps: Array
    lag: float
    export: Callable[[Reach], ControllerFile]

    def find(self) -> Reach | None:
        references, p = self._restful_references(), self.model.p
        rests = [self.rest(v) for v in corners(references)]
        room = np.append(
            self._room(np.array([u for _, u in rests]), self.inputs),
            self._room(np.array([y for y, _ in rests]), self._box),
        )
        swing = np.abs(self.steps - self.steps[-1]).max(axis=0)
        swing[self.model.m + np.array(self.tracked, dtype=int)] = 0
        jump = np.minimum((_SHARE * np.maximum(room, 0.05)[:, None] / (swing + 1e-9)).min(axis=0), 0.5)
        for slower, narrower in _ATTEMPTS if self.tracked else ():
            reach = Reach(narrower * references, slower * jump, self.lag, np.zeros((2, p)))
            ends = corners(reach.references)
            if self._passes(reach, np.array([self.rest(v)[0] for v in ends]), ends[::-1], self._box).all():
                return self._with_starts(reach)
        return None if self.tracked else self._with_starts(Reach(references, jump, self.lag, np.zeros((2, p))))

    def rest(self, references: Array) -> tuple[Array, Array]:
        return self.model.rest(self.model.plain, self.tracked, references)

    @property
    def _box(self) -> Array:
        return np.array([self.error.low, self.error.high])

    @staticmethod
    def _room(values: Array, limits: Array) -> Array:
        return np.asarray(np.minimum(values - limits[0], limits[1] - values).min(axis=0))

    def _restful_references(self) -> Array:
        """The widest at which the loop can rest, with room for a load and for noise."""
        edge = np.maximum(self.band, 0.04 * np.ptp(self._box, axis=0))
        references = (self._box + np.array([edge, -edge]))[:, self.tracked].clip([[-np.inf], [0]], [[0], [np.inf]])
        for column, signal in enumerate(self.model.outputs[index] for index in self.tracked):
            asked = np.subtract(self.goals.reference_range.get(signal.name, (signal.low, signal.high)), signal.setpoint)
            references[:, column] = references[:, column].clip(*asked / half_ranges((signal,)))
        spare = np.minimum(
            2 * loads_of(self.goals, self.model) + self.jitter,
            0.7 * self._room(np.zeros((1, self.model.m)), self.inputs),
        )

        def restful(v: Array) -> bool:
            y, u = self.rest(v)
            return bool(
                (self._room(u[None], self.inputs) >= spare).all() and (self._room(y[None], self._box) >= edge / 2).all()
            )

        shares = np.append(0.93 ** np.arange(50), 0)
        for side, axis in np.ndindex(references.shape):
            alone = references[side] * (np.arange(len(self.tracked)) == axis)
            references[side, axis] *= next((share for share in shares if restful(share * alone)), 0)
        together = next((share for share in shares if all(map(restful, corners(share * references)))), 0)
        return np.asarray(together * references)

    def _with_starts(self, reach: Reach) -> Reach | None:
        """Tracked outputs start anywhere in their reference range, and the others as far out as passes."""
        p, tracked, boxes = self.model.p, list(self.tracked), []
        rest = self.rest(np.zeros(len(tracked)))[0]
        for within, share in itertools.product((1, 0.5) if tracked else (1,), _START_SHARES):
            boxes.append(rest + share * (self._box - rest))
            boxes[-1][:, tracked] = within * reach.references
        boxes = (
            sorted(boxes, key=lambda box: -np.ptp(box, axis=0).prod())
            if len(tracked) < p
            else boxes[:: len(_START_SHARES)]
        )
        starts = np.vstack([corners(box) for box in boxes])
        ranges = (
            np.array([lows(self.model.outputs), highs(self.model.outputs)]) - setpoints(self.model.outputs)
        ) / self.model.units[:p]
        passed = (
            self._passes(reach, starts, np.zeros((len(starts), len(tracked))), ranges)
            .reshape(len(boxes), -1)
            .all(axis=1)
        )
        return replace(reach, starts=boxes[int(np.argmax(passed))]) if passed.any() else None

    def _passes(self, reach: Reach, starts: Array, references: Array, limits: Array) -> Mask:
        """Whether each start stays in the limits and comes to rest unclipped, at both ends of the gain's bound."""
        model, controller, p, count = self.model, self.export(reach), self.model.p, len(starts)
        signs = np.repeat([[1, 1], [1, -1], [-1, 1], [-1, -1]], count, axis=0)
        starts, references = np.tile(starts, (4, 1)), np.tile(references, (4, 1))
        x, u = (model.lifted(starts) @ part.T for part in resting(model))
        x, u = x + offset_at_rest(model), u + self.rest(np.zeros(len(self.tracked)))[1]
        rigs = modelled(
            model,
            x,
            1 + signs[:, :1] * self.error.gain,
            signs[:, 1:] * loads_of(self.goals, model) * bool(self.tracked),
            u,
        )
        centre, units = setpoints(model.outputs), model.units[:p]
        governed = (np.ptp(reach.references, axis=0) / reach.jump).sum()
        samples = settling_time(self.lag, governed)
        wanted = centre[list(self.tracked)] + references * units[list(self.tracked)]
        runs = run_law(controller, rigs, centre + starts * units, wanted, samples)
        y = (runs.readings - centre) / units
        inside = ((limits[0] <= y) & (y <= limits[1])).all(axis=(0, 2))
        late = slice(-len(y) // 6, None)
        calm = (np.ptp(runs.commands[late], axis=0) < 0.1 * half_ranges(model.inputs)).all(axis=1)
        arrived = (np.abs(y[-1][:, self.tracked] - references) < 0.02).all(axis=1) | (len(y) == MOST_SAMPLES)
        # With inputs to spare, the loop shares out the work in its own way, and may rest with one at its limit.
        room = np.minimum(runs.commands[-1] - lows(model.inputs), highs(model.inputs) - runs.commands[-1])
        free = (room > 0.01 * half_ranges(model.inputs)).all(axis=1)
        return np.asarray((inside & calm & arrived & free).reshape(4, count).all(axis=0))
