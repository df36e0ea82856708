"""The stages of the observer method."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from safedmd.designer.data.samples import Samples
from safedmd.designer.data.series import CHECK, Series
from safedmd.designer.methods.base import Method, Task
from safedmd.designer.methods.observer.evidence import describe, notes
from safedmd.designer.methods.observer.faults import diagnose_series, require_near_setpoint, start_up, what_to_record
from safedmd.designer.methods.observer.reach import loads_of
from safedmd.designer.methods.observer.search import Proposal, Search
from safedmd.designer.model.identification import MOST_ORDER, half_ranges, identify
from safedmd.designer.model.output_model import OutputModel, Residuals
from safedmd.designer.problem.outline import Outline
from safedmd.designer.proof.observer import ObserverCertificate
from safedmd.designer.validation.on_equations import check_on_equations
from safedmd.designer.validation.on_outputs import Claim, beyond_the_logs, check_on_outputs, unseen_inputs
from safedmd.designer.validation.verdict import Verdict
from safedmd.protocol.arrays import Mask
from safedmd.protocol.errors import CertificationError, InputError
from safedmd.protocol.files.controller_file import ControllerFile
from safedmd.protocol.files.tables import Table
from safedmd.protocol.signals import highs, lows, names, setpoints

_MOST_MODELS = 3
_MOST_SIGNALS = 16
_WORK = 600_000  # rows times signals squared: further rows of the same rig add time, and next to no knowledge
_FURTHEST_REST = 0.1  # half ranges from the setpoint, where no integrator decides
_WEAK = (
    "No controller was found that is stable for all the error that the logs cannot rule out, so the proof covers "
    "little more than the model itself."
)


@dataclass(frozen=True, eq=False)
class Learned:
    """`models` are fitted as they are asked for, the best first."""

    series: Series
    tracked: tuple[int, ...]
    models: Iterator[OutputModel]


class ObserverMethod(Method[Learned, Proposal]):
    name = "observer"
    keys = ("time_constant", "delta", "track", "reference_range", "load", "order")

    def learn(self, task: Task) -> Learned:
        outline, order = task.source.outline, task.settings.order
        if len(outline.states + outline.inputs) > _MOST_SIGNALS or (order or 0) > MOST_ORDER:
            raise InputError(
                f"{outline.name}: [outputs] takes {_MOST_SIGNALS} signals in all, and orders to {MOST_ORDER}"
            )
        series = series_of(task.source.samples)
        diagnose_series(outline, series)
        tracked = tuple(names(outline.states).index(name) for name in task.settings.goals.track)
        require_near_setpoint(series, outline.states, tracked or range(len(outline.states)))
        progress = partial(task.progress, "Finding the order and the delays")
        progress(0.0)
        found = identify(series, outline.states, outline.inputs, task.dictionary, order, progress)
        return Learned(series, tracked, (OutputModel.fit(each, outline.inputs, series) for each in found))

    def propose(self, task: Task, model: Learned) -> Proposal:
        searches, refusal = list[Search](), None
        for fitted in itertools.islice(model.models, _MOST_MODELS):
            task.progress("Tuning the controller", len(searches) / _MOST_MODELS)
            try:
                fitted = _settled(fitted, model, task.source.outline)
            except CertificationError as fault:
                refusal = refusal or fault
                continue
            searches.append(
                Search(task.source.outline, task.settings, fitted, model.tracked, fitted.residuals(model.series))
            )
            if (proposal := searches[-1].best(weak=False)) is not None:
                return proposal
        for search in searches:
            if (proposal := search.best(weak=True)) is not None:
                return proposal
        if not searches:
            raise refusal or CertificationError(
                "no model of that order has a stable predictor; leave out `order`, or record more",
                {"cause": "too little data"},
            )
        first = searches[0]
        vague = unseen_inputs(first.model, first.residuals)
        if not vague and (change := first.change()):
            raise CertificationError(
                f"no controller is stable for all the rigs that fit these logs. {change}", {"cause": "rig changed"}
            )
        raise CertificationError(
            f"no controller is stable for all the rigs that fit these logs. {' '.join(vague)}".strip()
            + f" {what_to_record(first.model, model.series, task.source.outline.dt)}",
            {"cause": "too little data" if vague or len(model.series) < 5000 else "noise"},
        )

    def grade(self, task: Task, model: Learned, candidate: Proposal) -> ControllerFile:
        task.progress("Trying to refute it", None)
        stored = replace(candidate.controller, certificate=candidate.certificate.to_json())
        stored = ControllerFile.loads(stored.dumps(), "controller")
        certificate, goals = read_certificate(stored), task.settings.goals
        margin = certificate.verify(stored)
        verdict = _refute(task, stored, certificate, candidate.residuals, model.series.roles == CHECK)
        advice = "Try it on the rig with small references first; `safedmd run` reports innovations unlike the logs'."
        if verdict.missing:
            advice = candidate.obstacle or what_to_record(certificate.model, model.series, stored.dt)
        told = [*task.source.notes, *notes(candidate, goals, task.source.outline.unknown)]
        if len(model.series) < len(task.source.samples):
            told.append(
                f"Used {len(model.series):,} of {len(task.source.samples):,} samples. Starts that are unlike the rest "
                "are left out, and very long logs are thinned in long stretches."
            )
        evidence = (
            verdict.described() | describe(candidate, goals) | {"margin": margin, "notes": told, "advice": [advice]}
        )
        return replace(stored, grade=verdict.grade, evidence=evidence)

    def recheck(self, controller: ControllerFile, task: Task, where: str) -> tuple[Verdict, float]:
        """The verdict on this task's logs or equations, and the proof's margin."""
        certificate = read_certificate(controller, where)
        margin, series = certificate.verify(controller), series_of(task.source.samples)
        same = task.source.samples.digest() == controller.provenance.get("data_hash")
        held_out = series.roles == CHECK if same else np.ones(len(series), dtype=bool)
        verdict = _refute(task, controller, certificate, certificate.model.residuals(series), held_out)
        try:
            diagnose_series(task.source.outline, series)
        except CertificationError as fault:
            verdict = verdict.doubting(f"These logs cannot validate a controller: {fault}.")
        _require_ranges(controller, task.source.outline)
        return verdict, margin


def series_of(samples: Samples) -> Series:
    """Those that the method works on."""
    series, signals = Series.of(samples), samples.states.shape[1] + samples.inputs.shape[1]
    series = series.only(series.ages >= start_up(series.only(np.arange(len(series)) < 30_000)))
    return series.only(series.spread(max(_WORK // signals**2, 10_000)))


def read_certificate(controller: ControllerFile, where: str = "controller") -> ObserverCertificate:
    return ObserverCertificate.read(Table(controller.certificate, where, "certificate"), controller)


def _refute(
    task: Task, controller: ControllerFile, certificate: ObserverCertificate, residuals: Residuals, held_out: Mask
) -> Verdict:
    model, loop = certificate.model, certificate.loop(controller)
    claim = Claim(model, certificate.error.doubt, certificate.channels, loop, certificate.band)
    verdict = check_on_outputs(claim, residuals, held_out, task.settings.delta)
    beyond = beyond_the_logs(controller, certificate, residuals.series, loads_of(task.settings.goals, model))
    verdict = verdict.doubting(*[_WEAK] * certificate.error.is_weak, *beyond)
    if task.source.truth is None:
        return verdict
    tested, doubts = check_on_equations(controller, certificate, task.source.truth)
    return replace(verdict.doubting(*doubts), tested=(*verdict.tested, tested))


def _settled(model: OutputModel, learned: Learned, outline: Outline) -> OutputModel:
    """About the steady inputs that hold the setpoint, for those that the problem leaves open."""
    inputs, unknown = model.inputs, np.isin(names(model.inputs), outline.unknown)
    model = model.about(np.where(unknown, learned.series.inputs.mean(axis=0), setpoints(inputs)))
    y, u = model.rest(model.plain, learned.tracked)
    steady = setpoints(model.inputs) + u * half_ranges(inputs)
    held = list(learned.tracked) or slice(None)
    if not ((lows(inputs) < steady) & (steady < highs(inputs))).all() or not np.abs(y[held]).max() < _FURTHEST_REST:
        values = np.append(setpoints(model.outputs) + y * model.units[: model.p], steady)
        rest = ", ".join(
            f"{name} = {value:.3g}" for name, value in zip(names(model.outputs + inputs), values, strict=True)
        )
        raise CertificationError(
            f"by these logs, no input within its range holds the setpoint: the nearest state of rest has {rest}. "
            "Move the setpoint, track other outputs, or record the rig there with more excitation",
            {"cause": "setpoint", "steady_input": steady.tolist()},
        )
    return model.about(np.where(unknown, steady, setpoints(inputs)))


def _require_ranges(controller: ControllerFile, outline: Outline) -> None:
    """This problem's ranges may be narrower than those that the controller was designed for."""
    assert controller.observer is not None
    used = np.hstack([controller.observer.starts, [lows(controller.inputs), highs(controller.inputs)]])
    for signal, (low, high) in zip(outline.states + outline.inputs, used.T, strict=True):
        if min(low - signal.low, signal.high - high) < -1e-9 * (signal.high - signal.low):
            raise CertificationError(
                f"refuted: the controller lets {signal.name} run from {low:.4g} to {high:.4g}, beyond this problem's "
                "range. Design a controller for this problem",
                {"cause": "refuted", "grade": "refuted"},
            )
