"""The plots of an observer: its predictions of held-out logs, its frequency response, and its closed loop."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from safedmd.designer.model.identification import half_ranges
from safedmd.designer.model.systems import FREQUENCIES, gains
from safedmd.designer.proof.observer import unclipped
from safedmd.designer.report import style
from safedmd.designer.report.observed import Observed
from safedmd.designer.report.page import Panel, Plot
from safedmd.designer.validation.settling import Replay, step_response
from safedmd.protocol.arrays import Array, Mask
from safedmd.protocol.errors import plural
from safedmd.protocol.signals import setpoints

_MOST_SIGNALS = 4
_PREDICTED, _REPLAYED = 400, 3000  # samples that are drawn


def prediction_plot(observed: Observed) -> Plot:
    assert observed.residuals is not None
    assert observed.controller.observer is not None
    model, signals, rows = observed.model, observed.residuals.signals, observed.held_out[:_PREDICTED]
    whole, p, horizon, dt = model.whole, model.p, observed.controller.observer.patience, observed.controller.dt
    states, predicted = whole.states(signals), np.zeros((len(rows), p))
    jumps = np.diff(rows, prepend=-2) > 1
    fresh = jumps | (np.arange(len(rows)) % horizon == 0)
    with np.errstate(all="ignore"):
        x = states[0]
        for k, row in enumerate(rows):
            x = states[row] if fresh[k] else x
            predicted[k] = whole.C @ x + whole.c
            x = whole.F @ x + whole.G @ np.concatenate([predicted[k], signals.u[row], model.lifted(predicted[k])[p:]])

    def draw(axis: Axes, index: int) -> None:
        signal, time = model.outputs[index], dt * np.arange(len(rows), dtype=np.float64)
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


def frequency_plot(observed: Observed) -> Plot:
    model, channels = observed.model, observed.certificate.channels
    shown = FREQUENCIES[
        0.01 * observed.controller.dt / observed.controller.evidence.get("time_constant", 1e9) < FREQUENCIES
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


def settling_plot(observed: Observed) -> Plot:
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


def step_plots(observed: Observed) -> list[Plot]:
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
