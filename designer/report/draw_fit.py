"""Drawing the model's residuals and its predictions."""

import numpy as np
from matplotlib.axes import Axes

from safedmd.designer.report import style
from safedmd.designer.report.fit import Prediction, Residuals
from safedmd.designer.report.subject import Subject, index_of
from safedmd.protocol.arrays import Array, Mask
from safedmd.protocol.signals import names

_POINTS = 1500
_LOWEST, _HIGHEST = 1e-18, 1e9


def draw_residuals(axis: Axes, residuals: Residuals) -> None:
    def scatter(ratios: Array, chosen: Mask, colour: str, label: str) -> None:
        # The worst are always among those that are drawn.
        rows = np.flatnonzero(chosen)
        rows = np.union1d(rows[:: 1 + len(rows) // _POINTS], rows[np.argsort(ratios[rows])[-10:]])
        if len(rows):
            points = residuals.radii[rows], np.nan_to_num(ratios[rows], nan=_HIGHEST).clip(_LOWEST, _HIGHEST)
            axis.plot(*points, ".", color=colour, markersize=3.5, markeredgewidth=0, label=label)

    ratios, everywhere = residuals.ratios, np.ones(len(residuals.ratios), dtype=bool)
    if residuals.systematic is None:
        scatter(ratios, ratios <= 1, style.BLUE, "within the bound")
        scatter(ratios, ~(ratios <= 1), style.RED, "beyond the bound")
    else:
        scatter(ratios, everywhere, style.GREY, "as logged, with noise")
        scatter(residuals.systematic, everywhere, style.BLUE, "noise averaged out")
    axis.axhline(1, color=style.INK, linestyle="--", linewidth=1.2, label="the bound")
    axis.set(yscale="log", xlim=(0, 1.02))
    low, high = axis.get_ylim()
    axis.set_ylim(min(low, 0.1), max(high, 3))
    style.dress(axis, "distance from the setpoint, √V", "residual ÷ bound")


def draw_prediction(axis: Axes, subject: Subject, prediction: Prediction, signal: str | None) -> None:
    """One state with the model's predictions of it; with no signal, the error of all against the horizon."""
    ahead = np.arange(prediction.horizon + 1) * subject.controller.dt
    if signal is None:
        model, still = (100 * errors[1:].clip(1e-16, 1e4) for errors in prediction.errors(subject.reach))
        low, median, high = np.quantile(model, [0.05, 0.5, 0.95], axis=1)
        axis.fill_between(ahead[1:], low, high, color=style.PALE_BLUE, label="90% of predictions")
        axis.plot(ahead[1:], median, color=style.BLUE, label="median")
        axis.plot(ahead[1:], np.median(still, axis=1), "--", color=style.GREY, label="guessing that nothing moves")
        axis.set(yscale="log", xlim=(0, ahead[-1]))
        style.dress(axis, "time ahead (s)", "error, % of the region")
        return
    index, count = index_of(signal, names(subject.states)), prediction.consecutive
    times = ahead[:, None] + ahead[-1] * np.arange(count)
    actual, predicted = prediction.actual[:, :count, index], prediction.predicted[:, :count, index]
    label = "held-out log" if subject.plant is None else "plant"
    axis.plot(style.end_to_end(times), style.end_to_end(actual), color=style.GREY, linewidth=3, alpha=0.6, label=label)
    low, high = axis.get_ylim()
    axis.plot(style.end_to_end(times), style.end_to_end(predicted), color=style.BLUE, linewidth=1.2, label="model")
    axis.plot(times[0], style.drawable(actual[0]), "o", color=style.BLUE, markersize=4, label="a prediction starts")
    axis.set_ylim(low - (high - low) / 5, high + (high - low) / 5)
    style.dress(axis, "time (s)", signal)
