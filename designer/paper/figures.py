"""The paper's figures, from our numbers."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from safedmd.designer.paper import published
from safedmd.designer.paper.example import Example
from safedmd.designer.paper.instance import area_in_words
from safedmd.designer.paper.sweeping import Sweep, feasible, mean_trace
from safedmd.designer.report import style
from safedmd.designer.report.draw_region import draw_paths, fill_below_one
from safedmd.designer.report.page import Plot
from safedmd.protocol.arrays import Array

_EVERY = 5  # of the starts, is drawn


def portrait_plot(name: str, title: str, example: Example) -> Plot:
    caption = f"On the data of seed {example.seed}"
    caption += ", the first for which the paper's own Δ_Φ is feasible." if example.seed else "."
    if example.fills_outer_region:
        caption += " The region of attraction fills Δ_Φ, so their edges coincide."
    return Plot(name, title, caption, [partial(_draw_portrait, example=example)], height=5.0, width=7.6)


def sweep_plot(sweep: Sweep) -> Plot:
    caption = (
        f"The pendulum on {len(sweep.traces)} draws of data, each with one Δ_Φ for all constants. A smaller tr(P⁻¹) "
        "is a larger region. A mean is over the seeds that are feasible at that constant, so towards the right it "
        "is over fewer and luckier ones. The table has the means that lie above the plot."
    )
    panels = [partial(_draw_traces, sweep=sweep), partial(_draw_feasible, sweep=sweep)]
    return Plot("sweep", "The size of the region against the error bound", caption, panels, heights=[3.0, 1.6])


def gain_plot(pendulum: Example, invariant: Example, sweep: Sweep) -> Plot:
    """At the paper's constants, and at the largest for which the pendulum's seed is feasible."""
    solve = partial(pendulum.instance.solve, pendulum.choice.region)
    hardest = next((float(c) for c in sweep.constants[::-1] if solve(c)), pendulum.instance.constant)
    cases = [(pendulum, pendulum.instance.constant), (pendulum, hardest), (invariant, invariant.instance.constant)]
    caption = (
        "With L_w = 0 the law is linear in the lifted state. Both are designed in the same Δ_Φ: the pendulum at the "
        "paper's constant and at the largest of the sweep that is feasible for it, then the invariant system."
    )
    panels = [partial(_draw_gains, example=example, constant=constant) for example, constant in cases]
    return Plot("bilinear-gain", "The region with and without L_w", caption, panels, columns=3)


def _draw_portrait(axis: Axes, example: Example) -> None:
    grid = _frame(axis, example)
    outer = example.outer_level(grid)
    fill_below_one(axis, grid[..., 0], grid[..., 1], outer, style.PALE_GREY, style.PALE_GREY, width=8)
    axis.fill([], [], color=style.PALE_GREY, label="lifted state in Δ_Φ")
    fill_below_one(axis, grid[..., 0], grid[..., 1], example.subject.level(grid), style.PALE_BLUE, style.BLUE)
    axis.fill([], [], facecolor=style.PALE_BLUE, edgecolor=style.BLUE, label="region of attraction")
    ours, lqr = example.loops
    draw_paths(axis, lqr.states[:, ::_EVERY], style.ORANGE, "-.", "under LQR")
    draw_paths(axis, ours.states[:, ::_EVERY], style.NAVY, "-", "under μ")


def _draw_gains(axis: Axes, example: Example, constant: float) -> None:
    grid, solve = _frame(axis, example), partial(example.instance.solve, example.choice.region, constant)
    full, linear = solve(), solve(bilinear_gain=False)
    x, y = grid[..., 0], grid[..., 1]
    if full is not None:
        fill_below_one(axis, x, y, full.controller.level(grid), style.PALE_BLUE, style.BLUE)
    if linear is not None:
        axis.contour(x, y, np.sqrt(linear.controller.level(grid)), [1], colors=[style.RED], linestyles="--")
    axis.fill([], [], facecolor=style.PALE_BLUE, edgecolor=style.BLUE, label="with L_w")
    axis.plot([], [], "--", color=style.RED, label="L_w = 0")
    axis.set_title(f"c = {constant:g}\narea {area_in_words(full)} with, {area_in_words(linear)} without", fontsize=10)


def _draw_traces(axis: Axes, sweep: Sweep) -> None:
    constants = np.broadcast_to(sweep.constants, sweep.traces.shape)
    axis.plot(constants.ravel(), sweep.traces.ravel(), ".", color=style.GREY, markersize=3, label="one seed")
    axis.plot(list(published.TRACES), list(published.TRACES.values()), color=style.INK, linewidth=2, label="the paper")
    for traces, colour, line, label in _groups(sweep):
        axis.plot(sweep.constants, mean_trace(traces), line, color=colour, markersize=4, label=label)
    axis.set(xscale="log", ylim=(0.38, 0.7))
    style.dress(axis, "", "tr(P⁻¹)")


def _draw_feasible(axis: Axes, sweep: Sweep) -> None:
    for traces, colour, line, label in _groups(sweep):
        axis.plot(sweep.constants, feasible(traces), line, color=colour, markersize=4, label=label)
    axis.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=True))
    axis.set_ylim(-0.05 * len(sweep.traces), 1.08 * len(sweep.traces))
    style.dress(axis, "c_x = c_u", "feasible seeds")


def _groups(sweep: Sweep) -> list[tuple[Array, str, str, str]]:
    return [
        (sweep.traces, style.BLUE, "o-", "all seeds"),
        (sweep.traces[~sweep.rounded], style.ORANGE, "s-", "seeds with the paper's Δ_Φ"),
        (sweep.traces_without_L_w, style.RED, "--", "all seeds, L_w = 0"),
    ]


def _frame(axis: Axes, example: Example) -> Array:
    """Set the axis to the region with room around it, and return a grid of states over that."""
    grid = np.stack(np.meshgrid(*np.outer(1.3 * example.subject.reach, np.linspace(-1, 1, 401))), axis=-1)
    axis.set(xlim=grid[0, [0, -1], 0], ylim=grid[[0, -1], 0, 1])
    style.dress(axis, *(state.name for state in example.subject.states))
    return grid
