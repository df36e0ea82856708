"""Logs of outputs from which no controller can come, and what to record in their place."""

from collections.abc import Sequence

import numpy as np

from safedmd.designer.bounds.from_outputs import GrowingError
from safedmd.designer.bounds.output_channels import OutputChannels
from safedmd.designer.data.series import Series
from safedmd.designer.linear_algebra import scaled_least_squares
from safedmd.designer.model.identification import half_ranges
from safedmd.designer.model.output_model import OutputModel
from safedmd.designer.model.predictor import Signals, whitener
from safedmd.designer.model.subspace import affordable_lags, past
from safedmd.designer.model.systems import System, gains
from safedmd.designer.problem.outline import Outline
from safedmd.protocol.errors import CertificationError, plural
from safedmd.protocol.signals import Signal

_FEWEST_ROWS, _SHORTEST_EPISODE = 100, 12
_WINDOW = 10  # samples
_EXCITE = "record again with an independent random signal added to it, as `safedmd collect` does"
_PURE = 1e-3  # of an input's own surprise: if the outputs leave less than this of it, it is theirs alone


def diagnose_series(outline: Outline, series: Series) -> None:
    if len(series) < _FEWEST_ROWS or series.typical_length < _SHORTEST_EPISODE:
        raise CertificationError(
            f"too little data: {plural(len(series), 'sample')}, typically {series.typical_length} in a row, cannot "
            f"show what the rig remembers; record at least {10 * _FEWEST_ROWS:,}, in runs of {_FEWEST_ROWS} or more",
            {"cause": "too little data"},
        )
    for signal, values in zip(outline.inputs, series.inputs.T, strict=True):
        if np.ptp(values) < 1e-9 * (signal.high - signal.low):
            raise CertificationError(
                f"the input {signal.name!r} is constant in the logs, so they cannot show what it does; {_EXCITE}",
                {"cause": "constant input", "signal": signal.name},
            )
    for signal, values in zip(outline.states, series.outputs.T, strict=True):
        if np.ptp(values) < 1e-9 * (signal.high - signal.low):
            raise CertificationError(
                f"the output {signal.name!r} is constant in the logs; check its column, or move the inputs further",
                {"cause": "constant state", "signal": signal.name},
            )
    _require_excitation(outline, series.only(series.spread(20_000)))


def _require_excitation(outline: Outline, series: Series) -> None:
    signals, p = Signals(series, np.hstack([series.outputs, series.inputs])), len(outline.states)
    lags = affordable_lags(signals, 24)
    rows = series.ages >= lags
    history = past(signals, lags + 1, first=0)[rows]
    history -= history.mean(axis=0)
    for column, signal in enumerate(outline.inputs, p):
        u = history[:, 0, column]
        free = rows.sum() * [True] if np.ptp(u) == 0 else (u > u.min()) & (u < u.max())  # clipping is no excitation
        free = free if np.mean(free) > 0.5 else np.ones(len(u), dtype=bool)
        own, others = history[free, 1:, column], history[free, 1:].reshape(np.sum(free), -1)
        alone, fed = (
            (u[free] - part @ scaled_least_squares(part, u[free])).std()
            for part in (np.c_[own, np.ones(len(own))], np.c_[others, history[free, 0, :p], np.ones(len(own))])
        )
        if fed < _PURE * alone and alone > 1e-5 * u.std():
            raise CertificationError(
                f"the input {signal.name!r} is pure feedback of the outputs, so its effect cannot be told from the "
                f"rig's own motion; {_EXCITE}",
                {"cause": "pure feedback", "signal": signal.name},
            )


def start_up(series: Series) -> int:
    """The samples to leave out of each episode, if their starts are unlike the rest, as when a hand lets go."""
    signals, length = Signals(series, np.hstack([series.outputs, series.inputs])), min(series.typical_length // 15, 100)
    if length < 2 * _WINDOW or len(series.edges) < 3:
        return 0
    history, later = past(signals, 8).reshape(len(series), -1), series.ages >= length
    history = np.c_[history, np.ones(len(series))]
    errors = series.outputs - history @ scaled_least_squares(history[later], series.outputs[later])
    power = ((errors @ whitener(errors[later]).T) ** 2).mean(axis=1)
    power = np.convolve(power, np.ones(_WINDOW) / _WINDOW)[: len(series)] * (series.ages >= 8 + _WINDOW)
    unlike = np.unique(series.episodes[~later & (power > 1.5 * np.quantile(power[later], 0.99))])
    return length if 4 * len(unlike) >= len(series.edges) else 0


def require_near_setpoint(series: Series, outputs: Sequence[Signal], held: Sequence[int]) -> None:
    for index in held:
        signal, (low, high) = outputs[index], np.quantile(series.outputs[:, index], [0.005, 0.995])
        if not low < signal.setpoint < high:
            raise CertificationError(
                f"there are no data on both sides of the setpoint {signal.name} = {signal.setpoint:g}: the logs run "
                f"from {low:.4g} to {high:.4g}; choose a value between those under [setpoint], or record the rig there",
                {"cause": "no data near the setpoint", "signal": signal.name},
            )


def largest_obstacle(model: OutputModel, error: GrowingError, law: System) -> str | None:
    """The part of the error that most upsets this loop, unless it is mere doubt, which more logs would mend."""
    channels = OutputChannels.of(model, error)
    loop = channels.system.closed_by(law).part(channels.probes, channels.signals).response()
    curved = "The rig behaves differently from one end of the logs to the other: record over a narrower range."
    texts = [None, *[curved] * len(model.dictionary.observables)]
    texts += [
        f"The gain of {u.name} varies by {gain:.0%} in the logs: undo any dead zone or curve in its actuator, or "
        "record nearer to one level."
        for u, gain in zip(model.inputs, error.gain, strict=True)
    ]
    texts += [curved] * model.m + ["Friction governs moves as small as those logged: record larger ones."] * model.m
    own = (loop[:, channels.probe_owners == k][..., channels.signal_owners == k] for k in range(len(texts)))
    return texts[int(np.argmax([gains(each).max() for each in own]))]


def what_to_record(model: OutputModel, series: Series, dt: float) -> str:
    """An experiment that suits the model's own time scale."""
    p = model.p
    poles = np.linalg.eigvals(model.dynamics(model.plain, np.zeros(p))[0])
    rates = np.abs(np.log(poles[np.abs(poles) > 0.05] + 0j))
    slowest = float(np.clip(1 / max(rates.min(initial=1.0), 1e-9), 5, len(series) / 3))
    samples = max(3 * len(series) if len(series) < 5000 else 0, 30 * slowest, 1000 * (p + model.m))
    sizes = np.minimum(np.maximum(1.5 * series.inputs.std(axis=0) / half_ranges(model.inputs), 0.2), 0.6)
    moves = " and ".join(
        f"{u.name} between {max(u.setpoint - size, u.low):.3g} and {min(u.setpoint + size, u.high):.3g}"
        for u, size in zip(model.inputs, sizes * half_ranges(model.inputs), strict=True)
    )
    amount = f"Record {_rounded(samples * dt):g} s ({_rounded(samples):,.0f} samples; these logs have {len(series):,})"
    in_levels = np.mean(np.diff(series.inputs, axis=0) == 0) > 0.8  # so the rig was safe with no feedback
    if np.abs(poles).max() > 1 - 3 / len(series) and not in_levels:
        return (
            f"{amount} under a controller that holds the rig. Move its references over the range you need, and add "
            f"to each input its own random levels, a fifth of its range wide and held for {dt:g} to {8 * dt:g} s."
        )
    return (
        f"{amount} about the setpoint, switching {moves}, to independent random levels, each held for "
        f"{_rounded(max(slowest / 30, 1) * dt):g} to {_rounded(slowest * dt):g} s. Keep clear of any stop or overflow."
    )


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")
