"""The paper's claims beside our results. Whether two agree is computed, never written down."""

from dataclasses import dataclass

import numpy as np

from safedmd.designer.paper import published
from safedmd.designer.paper.example import STARTS, Example
from safedmd.designer.paper.instance import area_in_words, trace
from safedmd.designer.paper.sweeping import Sweep, feasible, mean_trace

TOLERANCE = 0.1  # of the paper's tr(P⁻¹)
_QUOTED = (1e-5, 3e-4, 1e-3, 3e-3, 5e-3, 1e-2)

_Row = tuple[str, str, str, bool | None]  # a Claim without its example


@dataclass(frozen=True)
class Claim:
    """`agrees` is None where the paper says nothing."""

    example: str
    quantity: str
    paper: str
    ours: str
    agrees: bool | None


def compare(pendulum: Example, invariant: Example, sweep: Sweep) -> list[Claim]:
    by_example = {
        "pendulum": [*_sweep_claims(sweep), _fills(pendulum, None), *_loop_claims(pendulum)],
        "invariant": [_fills(invariant, "yes, so P = 500·I"), _true_constant(invariant), *_loop_claims(invariant)],
    }
    return [Claim(name, *row) for name, rows in by_example.items() for row in rows]


def _sweep_claims(sweep: Sweep) -> list[_Row]:
    seeds, rounded = len(sweep.traces), int(sweep.rounded.sum())
    shape = f"feasible for {seeds - rounded} of {seeds} seeds; {rounded} needed a rounder one"
    rows: list[_Row] = [("The two-stage Δ_Φ", "feasible", shape, not rounded)]
    means, counts, own = mean_trace(sweep.traces), feasible(sweep.traces), sweep.traces[~sweep.rounded]
    for constant in _QUOTED:
        column, theirs = sweep.constants.tolist().index(constant), published.TRACES[constant]
        ours = f"infeasible for all {seeds} seeds"
        if counts[column]:
            ours = f"{means[column]:.3f} over {counts[column]} of {seeds} seeds"
        if feasible(own)[column] and rounded:
            ours += f"; {mean_trace(own)[column]:.3f} over the {feasible(own)[column]} with the paper's Δ_Φ"
        agrees = counts[column] == seeds and abs(means[column] / theirs - 1) <= TOLERANCE
        rows.append((f"Mean tr(P⁻¹) at c = {constant:.0e}", f"{theirs:.3f}", ours, bool(agrees)))
    true = sweep.true_constants[np.isfinite(sweep.true_constants)]
    if len(true):
        ours = f"the error needs c = {true.min():.2g} to {true.max():.2g}, by seed"
        rows.append(("The error bound in the region", "c = 3e-04 is assumed", ours, bool(true.max() <= 3e-4)))
    ours = f"for {len(true) - sweep.refuted.sum()} of {len(true)} seeds, at all sampled states"
    return [*rows, ("V falls on the true plant", "yes", ours, not sweep.refuted.any())]


def _fills(example: Example, claim: str | None) -> _Row:
    fills, spectrum = example.fills_outer_region, np.linalg.eigvalsh(example.choice.certified.lyapunov.P_inverse)
    ours = f"tr(P⁻¹) = {trace(example.choice.certified):.3g}"
    if np.ptp(spectrum) < 1e-3 * spectrum[0]:
        ours = f"P = {1 / spectrum.mean():.4g}·I"
    return (
        "The region fills Δ_Φ",
        claim or "not stated",
        f"{'yes' if fills else 'no'}; {ours}",
        fills if claim else None,
    )


def _true_constant(example: Example) -> _Row:
    assumed, (true, _) = example.instance.constant, example.instance.on_the_plant(example.choice.certified)
    return (
        "The error bound in the region",
        f"c = {assumed:.0e} is assumed",
        f"the error needs c = {true:.2g}",
        true <= assumed,
    )


def _loop_claims(example: Example) -> list[_Row]:
    ours, lqr = (int(outcome.converged.sum()) for outcome in example.loops)
    u, largest = example.subject.controller.inputs[0], np.abs(example.loops[0].commands).max()
    areas = f"{area_in_words(example.choice.certified)} with L_w, {area_in_words(example.without_L_w)} without"
    return [
        ("μ stabilises", "yes", f"{ours} of {STARTS} starts converge", ours == STARTS),
        ("EDMDc with LQR stabilises", "no", f"{lqr} of {STARTS} starts converge", lqr < STARTS),
        ("Learning and design take", "under 1 s", f"{example.seconds:.2f} s", example.seconds < 1),
        ("The region's area", "not given", areas, None),
        ("The largest input", f"not given; sampled in ±{u.high:g}", f"{largest:.3g}", None),
    ]
