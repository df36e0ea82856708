"""For one model: the widest box of outputs on which a good controller is proved, and what it can then be asked."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from safedmd.designer.bounds.backlash import Backlash
from safedmd.designer.bounds.from_outputs import MOST_GAIN, GrowingError, Remainder, doubt
from safedmd.designer.bounds.output_channels import OutputChannels
from safedmd.designer.data.series import CHECK
from safedmd.designer.linear_algebra import triangular_factor
from safedmd.designer.methods.observer.faults import largest_obstacle
from safedmd.designer.methods.observer.reach import Reaching
from safedmd.designer.model.identification import half_ranges
from safedmd.designer.model.output_model import OutputModel, Residuals
from safedmd.designer.model.recursion import recur_from_rest
from safedmd.designer.model.systems import System
from safedmd.designer.problem.outline import Outline
from safedmd.designer.problem.settings import Settings
from safedmd.designer.proof.observer import ObserverCertificate
from safedmd.designer.synthesis.observer import Servos
from safedmd.designer.synthesis.observer_law import export, with_monitor
from safedmd.designer.synthesis.tuning import Trial, Tuner, lyapunov_factor
from safedmd.designer.validation.changes import largest_change
from safedmd.designer.validation.settling import Replay, settling_band, step_response
from safedmd.protocol.arrays import Array, Mask
from safedmd.protocol.errors import CertificationError
from safedmd.protocol.files.controller_file import ControllerFile
from safedmd.protocol.signals import highs, lows, setpoints

# Boxes, as multiples of what the logs span: of the tracked outputs, and of the others.
_LOGGED = (1.2, 1.1)
_NARROWER = ((1.2, 0.8), (1.2, 0.6), (0.8, 0.6), (0.8, 0.4), (0.5, 0.4), (0.3, 0.3))
_WIDER = (2.5, 1.7, 1.2)
_PROVABLE = 0.95  # of the gain through the channels
_TIGHT = 0.88  # above which the loop pays for its box with speed
_PRICE_OF_WIDTH = 0.5  # in the tuner's cost: about a loop that is half as slow again


@dataclass(frozen=True, eq=False)
class Proposal:
    """`lag` is the loop's time constant, in samples. `obstacle` says what kept the whole bound from being proved."""

    controller: ControllerFile
    certificate: ObserverCertificate
    residuals: Residuals
    friction: Array
    backlash: Array
    lag: float
    obstacle: str | None


@dataclass(frozen=True, eq=False)
class Search:
    outline: Outline
    settings: Settings
    model: OutputModel
    tracked: tuple[int, ...]
    residuals: Residuals
    joins_inputs: bool = True

    def best(self, weak: bool) -> Proposal | None:
        """Tuned on the logs' own span. Then the box is narrowed until it is provable, and widened while it is cheap."""
        shares, (error, trial) = _LOGGED, self._tuned(_LOGGED, None, weak)
        if not trial.gain < _PROVABLE:
            if weak:
                return None
            if not self._tried(_NARROWER[-1], trial) < 1.3 * _PROVABLE:
                apart = replace(self, joins_inputs=False)
                hopeful = self.joins_inputs and apart._tried(_NARROWER[-1], trial) < _PROVABLE
                return apart.best(weak) if hopeful else None
            shares = next((each for each in _NARROWER if self._tried(each, trial) < _PROVABLE), _NARROWER[-1])
            error, trial = self._tuned(shares, trial, weak)
        elif not weak and trial.gain > _TIGHT and self._tried(_NARROWER[0], trial) < trial.gain - 0.05:
            shares, (error, trial) = _NARROWER[0], self._tuned(_NARROWER[0], trial, weak)
        options = [(error, trial)]
        others = (1.5, shares[1]) if shares == _LOGGED and len(self.tracked) < self.model.p else (shares[1],)
        wider = [each for each in _WIDER if each > shares[0] and self.tracked and not weak]
        for box in itertools.product(wider, others):
            steady = (self._error(box).gain <= np.maximum(error.gain, MOST_GAIN)).all()
            if steady and self._tried(box, trial) < 1.1 * _PROVABLE:
                options.insert(0, self._tuned(box, trial, weak))
                if options[0][1].gain < _PROVABLE and options[0][1].cost < trial.cost + _PRICE_OF_WIDTH:
                    break
                del options[0]
        proposals = (self._finished(*option, weak) for option in options if option[1].gain < _PROVABLE)
        return next(filter(None, proposals), None)

    def change(self) -> str | None:
        """How the rig changed between its logs, if it did, as the best loop on their mean would feel it."""
        error, trial = self._tuned(_LOGGED, None, weak=True)
        if trial.servo is None:
            return None
        channels = OutputChannels.of(self.model, error)
        loop = channels.system.closed_by(trial.servo.unclipped().part(slice(None), slice(self.model.dictionary.size)))
        change = largest_change(self.model, self.residuals, self._remainder.unexplained, channels, loop)
        return str(change) if change.excess > 1 else None

    @cached_property
    def _servos(self) -> Servos:
        return Servos(self.model, self.tracked)

    @cached_property
    def _seen(self) -> Mask:
        return np.asarray(self.residuals.usable & (self.residuals.series.roles != CHECK))

    @cached_property
    def _remainder(self) -> Remainder:
        return Remainder.of(self.model, self.residuals, self._seen)

    @cached_property
    def _backlash(self) -> Backlash:
        return Backlash.of(self.model, self.residuals, self._seen)

    @cached_property
    def _doubt(self) -> Array:
        statistical = doubt(self.residuals, self._seen, self.settings.delta)
        return triangular_factor(np.vstack([statistical, self._backlash.hidden]))

    @cached_property
    def _logged(self) -> Array:
        """The lowest and the highest (y, u)."""
        return np.quantile(self.residuals.signals.values[:, : self.model.p + self.model.m], [0.002, 0.998], axis=0)

    @cached_property
    def _ranges(self) -> Array:
        signals = self.model.outputs + self.model.inputs
        return np.asarray((np.array([lows(signals), highs(signals)]) - setpoints(signals)) / half_ranges(signals))

    @cached_property
    def _rest(self) -> Array:
        """(y, u) at the setpoint, or as near to it as the rig can rest."""
        return np.concatenate(self.model.rest(self.model.plain, self.tracked))

    def _within(self, shares: Array) -> Array:
        """The logs' span of (y, u), widened about its middle or narrowed about the rest."""
        middle = self._logged.mean(axis=0)
        wide = (middle + np.maximum(shares, 1.1) * (self._logged - middle)).clip(*self._ranges)
        return np.asarray(self._rest + np.minimum(shares, 1) * (wide - self._rest))

    def _error(self, box: tuple[float, float], weak: bool = False) -> GrowingError:
        p, m = self.model.p, self.model.m
        low, high = self._within(np.where(np.isin(np.arange(p + m), self.tracked), *box))[:, :p]
        if weak:
            return GrowingError.weak(low, high, self._doubt, m)
        return replace(self._remainder.over(low, high, self._doubt, self.tracked), joins_inputs=self.joins_inputs)

    def _tuner(self, error: GrowingError) -> Tuner:
        return Tuner(self._servos, OutputChannels.of(self.model, error), self.settings.rate and 1 / self.settings.rate)

    def _tuned(self, box: tuple[float, float], start: Trial | None, weak: bool) -> tuple[GrowingError, Trial]:
        error = self._error(box, weak)
        return error, self._tuner(error).best(start.knobs if start else None)

    def _tried(self, box: tuple[float, float], trial: Trial) -> float:
        """The gain of that trial's loop on another box."""
        return self._tuner(self._error(box)).trial(trial.knobs, rounds=8).gain

    def _finished(self, error: GrowingError, trial: Trial, weak: bool) -> Proposal | None:
        assert trial.servo is not None
        assert trial.multipliers is not None
        model, servo, channels, p = self.model, trial.servo, OutputChannels.of(self.model, error), self.model.p
        law = servo.unclipped()
        feedback = law.part(slice(None), slice(model.dictionary.size))
        proof = lyapunov_factor(channels.scaled_loop(feedback, trial.multipliers), trial.gain)
        steps, lag = step_response(model, law)
        if proof is None or lag > len(self.residuals.w) / 10:  # a loop slower than the logs is beyond their evidence
            return None
        loop = channels.system.closed_by(feedback)
        replay = Replay.of(channels, loop, self.residuals)
        band = settling_band(channels, loop, replay, self._seen, self._remainder.friction, self.settings.delta)
        offset = np.abs(model.closed_rest(feedback))
        offset[list(self.tracked)] = 0
        reach = Reaching(
            model,
            error,
            self.settings.goals,
            self.tracked,
            band,
            self._within(np.full(p + model.m, 2.5))[:, p:],
            2 * replay.commands[self._seen].std(axis=0),
            steps,
            lag,
            lambda reach: export(self.outline, model, error, servo, reach, proof[1]),
        ).find()
        if reach is None:
            return None
        controller = export(self.outline, model, error, servo, reach, proof[1])
        certificate = ObserverCertificate(model, error, trial.multipliers, proof[0], band + offset)
        try:
            certificate.verify(controller)
        except CertificationError:
            return None
        return Proposal(
            self._monitored(controller, servo.update, channels, loop),
            certificate,
            self.residuals,
            self._remainder.friction,
            self._backlash.widths,
            lag,
            largest_obstacle(model, self._error(_LOGGED), feedback) if weak else None,
        )

    def _monitored(
        self, controller: ControllerFile, update: Array, channels: OutputChannels, loop: System
    ) -> ControllerFile:
        """Quiet over the logs, and under twice the default load."""
        model, signals, n = self.model, self.residuals.signals, self.model.plain.order
        size, units, memory = model.dictionary.size, model.units[: model.p], len(update)
        values = np.hstack([signals.y, signals.values[:, model.p + model.m :], signals.u])
        G = np.hstack([update[:n, memory : memory + size], update[:n, -model.m :]])
        errors = signals.y - recur_from_rest(update[:n, :n], G, values, signals.series.edges) @ model.plain.C.T
        errors = errors[self.residuals.usable] - np.median(errors, axis=0)
        estimate = model.plain.C @ np.eye(n, len(loop.A), model.whole.order)
        loaded = replace(loop.part(channels.readings, channels.pushes), C=loop.C[channels.readings] - estimate)
        loads = [loaded.run(np.tile(0.1 * push, (1000, 1))) * units for push in np.eye(model.m)]
        return with_monitor(controller, errors * units, loads)
