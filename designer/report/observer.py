"""The page of an observer: its predictions of held-out logs, its frequency response, and its settling band."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from matplotlib.axes import Axes

from safedmd.designer.data.series import CHECK
from safedmd.designer.definition import Problem, definition_of
from safedmd.designer.methods.observer.method import read_certificate, series_of
from safedmd.designer.model.identification import half_ranges
from safedmd.designer.model.output_model import OutputModel, Residuals
from safedmd.designer.model.systems import FREQUENCIES, gains
from safedmd.designer.proof.observer import ObserverCertificate, unclipped
from safedmd.designer.recheck import require_same_loop
from safedmd.designer.report import style
from safedmd.designer.report.design_sections import details_section
from safedmd.designer.report.design_verdict import TONES, verdict_table
from safedmd.designer.report.page import Page, Panel, Plot, Section, Verdict
from safedmd.designer.report.run import Run
from safedmd.designer.report.run_sections import run_section, run_verdict
from safedmd.designer.results.summary import GRADE_MEANINGS
from safedmd.designer.sources.kinds import open_source
from safedmd.designer.validation.settling import Replay, step_response
from safedmd.protocol.arrays import Array, Indices, Mask
from safedmd.protocol.errors import CertificationError, plural
from safedmd.protocol.files.controller_file import ControllerFile
from safedmd.protocol.files.disk import PathLike
from safedmd.protocol.signals import setpoints

_MOST_SIGNALS = 4
_PREDICTED, _REPLAYED = 400, 3000  # samples that are drawn
_NO_LOGS = "The controller file does not hold the logs. Add --problem to see them against the model."


@dataclass(frozen=True, eq=False)
class Observed:
    """`foreign` says that the logs are not the ones on which the controller earned its grade."""

    controller: ControllerFile
    certificate: ObserverCertificate
    residuals: Residuals | None = None
    foreign: bool = False

    @classmethod
    def open(cls, controller: ControllerFile, problem: Problem | PathLike | None, where: str) -> "Observed":
        certificate = read_certificate(controller, where)
        if problem is None:
            return cls(controller, certificate)
        given = definition_of(problem).given
        require_same_loop(controller, given.file, where)
        samples = open_source(given).samples
        foreign = samples.digest() != controller.provenance.get("data_hash")
        return cls(controller, certificate, certificate.model.residuals(series_of(samples)), foreign)

    @property
    def model(self) -> OutputModel:
        return self.certificate.model

    @cached_property
    def held_out(self) -> Indices:
        if self.residuals is None:
            return np.zeros(0, dtype=int)
        return np.flatnonzero(self.residuals.usable & (self.foreign | (self.residuals.series.roles == CHECK)))


def observer_page(observed: Observed, run: Run | None) -> Page:
    controller, model, verdict = observed.controller, observed.model, _verdict(observed)
    fit: list[Plot | str] = [_prediction(observed) if len(observed.held_out) else _NO_LOGS, _frequencies(observed)]
    sections = [
        Section("Verdict", [verdict, *([run_verdict(run)] if run else []), verdict_table(controller, verdict)]),
        Section("Fit", fit),
        *([] if verdict.tone == "bad" else [Section("Closed loop", [_settling(observed), *_steps(observed)])]),
        *([run_section(run)] if run else []),
        details_section(controller),
    ]
    subtitle = f"A controller for {plural(model.p, 'output')} and {plural(model.m, 'input')}"
    return Page(controller.name, f"{subtitle}, at {1 / controller.dt:.6g} Hz", sections)


def _verdict(observed: Observed) -> Verdict:
    controller, model = observed.controller, observed.model
    doubts, meaning = list(controller.evidence.get("missing", ())), GRADE_MEANINGS[controller.grade]
    if observed.foreign:
        doubts.append("These logs are not the ones on which the grade was earned. To grade it here, run safedmd check.")
    try:
        observed.certificate.verify(controller)
    except CertificationError as error:
        meaning = f"The file says “{controller.grade}”, but this report found otherwise. Do not run it."
        return Verdict("bad", "Refuted", meaning, [f"Checked again from the file's numbers: {error}", *doubts])
    band = zip(model.outputs[:2], observed.certificate.band * model.units[: model.p], strict=False)
    facts = [("Settles within", f"±{width:.3g}", signal.name) for signal, width in band]
    facts.append(("Order", str(model.short.order), f"and {plural(max(model.delays), 'sample')} of delay"))
    facts.append(
        ("Gain tolerated", f"±{observed.certificate.error.gain.min():.0%}", "certified, beside all other doubt")
    )
    tone = "doubt" if doubts else TONES[controller.grade]
    return Verdict(tone, controller.grade.capitalize(), f"{meaning[0].upper()}{meaning[1:]}.", doubts, facts)


def _prediction(observed: Observed) -> Plot:
    assert observed.residuals is not None
    assert observed.controller.observer is not None
    model, signals, rows = observed.model, observed.residuals.signals, observed.held_out[:_PREDICTED]
    whole, p, horizon, dt = model.whole, model.p, observed.controller.observer.patience, observed.controller.dt
    states, predicted = whole.states(signals), np.zeros((len(rows), p))
    jumps = np.diff(rows, prepend=-2) > 1
    fresh = jumps | (np.arange(len(rows)) % horizon == 0)
    with np.errstate(all="ignore"):
        for k, row in enumerate(rows):
            x = states[row] if fresh[k] else x
            predicted[k] = whole.C @ x + whole.c
            x = whole.F @ x + whole.G @ np.concatenate([predicted[k], signals.u[row], model.lifted(predicted[k])[p:]])

    def draw(axis: Axes, index: int) -> None:
        signal, time = model.outputs[index], dt * np.arange(len(rows))
        measured, ahead = (signal.setpoint + model.units[index] * y[:, index] for y in (signals.y[rows], predicted))
        axis.plot(*_broken(time, measured, jumps), color=style.GREY, linewidth=3, alpha=0.6, label="measured, held out")
        limits = axis.get_ylim()
        axis.plot(*_broken(time, ahead, fresh), color=style.BLUE, linewidth=1.2, label="predicted")
        axis.set(ylim=limits, xlim=(0, time[-1] + dt))
        style.dress(axis, "time (s)", signal.name)

    caption = (
        f"Blocks that the design never saw, end to end. Each blue piece starts from the observer's estimate, and is "
        f"then given only the inputs, for up to {plural(horizon, 'sample')}."
    )
    return _stacked("prediction", "Measured against predicted outputs, on held-out data", caption, draw, p)


def _frequencies(observed: Observed) -> Plot:
    model, channels = observed.model, observed.certificate.channels
    shown = FREQUENCIES[
        FREQUENCIES > 0.01 * observed.controller.dt / observed.controller.evidence.get("time_constant", 1e9)
    ]
    response, hertz = channels.system.response(shown), shown / (2 * np.pi * observed.controller.dt)

    def draw(axis: Axes, i: int, j: int) -> None:
        row, column = channels.readings.start + i, channels.signals.stop + j
        size, unit = np.abs(response[:, row, column]), model.units[i] / half_ranges(model.inputs)[j]
        sources = [
            response[:, channels.probes][:, channels.probe_owners == c, column, None]
            for c in range(channels.signal_owners[-1] + 1)
        ]
        paths = [
            response[:, row, None, channels.signals][:, :, channels.signal_owners == c] for c in range(len(sources))
        ]
        doubt = sum(gains(source) * gains(path) for source, path in zip(sources, paths, strict=True))
        axis.loglog(hertz, unit * size, color=style.BLUE, label="model")
        low, high = axis.get_ylim()
        lower = np.maximum(unit * (size - doubt), low / 10)
        axis.fill_between(
            hertz, lower, unit * (size + doubt), color=style.PALE_BLUE, label="doubt that the proof covers"
        )
        axis.set(xlim=hertz[[0, -1]], ylim=(low / 3, high * 3))
        style.dress(axis, "frequency (Hz)", f"{model.outputs[i].name} ÷ {model.inputs[j].name}")

    pairs = np.ndindex(min(model.p, _MOST_SIGNALS), min(model.m, 3))
    panels: list[Panel] = [partial(draw, i=i, j=j) for i, j in pairs]
    caption = (
        "The gain from each input to each output. The doubt is the error that grows with the signals, to first order. "
        "It is wide where the logs excited little, and matters only where the loop's gain is near 1."
    )
    return Plot(
        "frequency-response",
        "Frequency response, with its doubt",
        caption,
        panels,
        min(max(model.m, model.p, 1), 3, len(panels)),
        2.8,
    )


def _settling(observed: Observed) -> Plot:
    model, certificate, dt = observed.model, observed.certificate, observed.controller.dt
    channels, loop = certificate.channels, certificate.loop(observed.controller)
    if observed.residuals is not None and len(observed.held_out):
        readings, source = (
            Replay.of(channels, loop, observed.residuals).readings[observed.held_out[:_REPLAYED]],
            "the held-out innovations",
        )
    else:
        noise = np.random.default_rng(0).standard_normal((_REPLAYED, model.p))
        readings, source = (
            loop.part(channels.readings, channels.innovations).run(noise),
            "Gaussian noise as large as the logs'",
        )

    def draw(axis: Axes, index: int) -> None:
        width, time = certificate.band[index] * model.units[index], dt * np.arange(len(readings))
        axis.axhspan(-width, width, color=style.PALE_GREEN, label="settling band")
        axis.plot(time, readings[:, index] * model.units[index], color=style.NAVY, linewidth=0.7, label="replay")
        axis.set(xlim=(0, time[-1] + dt), ylim=(-1.3 * width, 1.3 * width))
        style.dress(axis, "time (s)", f"{model.outputs[index].name}, from rest")

    caption = f"The loop at rest, driven by {source}. The band also allows for friction, which sticks at rest."
    return _stacked("settling", "The settling band", caption, draw, model.p)


def _steps(observed: Observed) -> list[Plot]:
    controller, model = observed.controller, observed.model
    if controller.governor is None:
        return []
    steps, lag = step_response(model, unclipped(controller, model))
    signals, first = model.inputs + model.outputs, controller.tracked[0]
    size = min(1 / controller.governor.costs[0], first.high - first.setpoint) or first.low - first.setpoint
    tracked = next(signal for signal in model.outputs if signal.name == first.name)
    values = setpoints(signals) + steps[: int(6 * lag) + 10, :, 0] * half_ranges(signals) * size / half_ranges(
        (tracked,)
    )
    order = [*range(model.m, model.m + min(model.p, _MOST_SIGNALS)), *range(min(model.m, 2))]

    def draw(axis: Axes, index: int) -> None:
        axis.plot(controller.dt * np.arange(len(values)), values[:, order[index]], color=style.NAVY, linewidth=1.2)
        style.dress(axis, "time (s)", signals[order[index]].name)

    caption = (
        f"On the model, for a step of {size:.3g} in {first.name}. The governor lets larger steps through gradually."
    )
    panels: list[Panel] = [partial(draw, index=index) for index in range(len(order))]
    return [
        replace(
            _stacked("step", "A step of the reference", caption, draw, 1), panels=panels, heights=[1.3] * len(order)
        )
    ]


def _broken(time: Array, values: Array, starts: Mask) -> tuple[Array, Array]:
    places = np.flatnonzero(starts)
    return np.insert(time, places, np.nan), np.insert(style.drawable(values), places, np.nan)


def _stacked(name: str, title: str, caption: str, draw: Callable[..., None], count: int) -> Plot:
    panels: list[Panel] = [partial(draw, index=index) for index in range(min(count, _MOST_SIGNALS))]
    return Plot(name, title, caption, panels, heights=[1.9] * len(panels))
