"""An attempt to refute an observer's error bound and settling band, with logs that played no part in either."""

from dataclasses import dataclass

import numpy as np
from scipy.special import bdtrc

from safedmd.designer.bounds.from_outputs import Estimate, Remainder, doubt, pushes
from safedmd.designer.bounds.output_channels import OutputChannels
from safedmd.designer.model.output_model import OutputModel, Residuals
from safedmd.designer.model.predictor import error_size, least_squares
from safedmd.designer.model.recursion import spectral_radius
from safedmd.designer.model.systems import System, gains
from safedmd.designer.validation.changes import largest_change
from safedmd.designer.validation.settling import Replay
from safedmd.designer.validation.verdict import Verdict
from safedmd.protocol.arrays import Array, Mask
from safedmd.protocol.errors import CertificationError, plural
from safedmd.protocol.signals import names

_FEWEST_ROWS, _FEWEST_BLOCKS = 150, 10
_FALSE_ALARM = 1e-3
_COLOUR = 0.1  # of the loop's gain: real noise is a little differently coloured from one stretch to the next
_LARGER, _MISSING = 2.0, 1.3  # ratios of innovations: held-out to fitted, and the short model's to the long one's
_VAGUE = 0.2  # the standard deviation of an input's gain at which the logs no longer show it
_NO_STATEMENT = "The held-out data support no statement."


@dataclass(frozen=True, eq=False)
class Claim:
    """What is to be refuted, in half ranges. `loop` is the system of `channels`, closed by the controller."""

    model: OutputModel
    doubt: Array
    channels: OutputChannels
    loop: System
    band: Array


def check_on_outputs(claim: Claim, residuals: Residuals, held_out: Mask, delta: float) -> Verdict:
    """Raises if the loop is unstable on a model of the held-out rows that differs beyond doubt."""
    model, rows = claim.model, held_out & residuals.usable
    blocks, fewest = len(np.unique(residuals.series.blocks[rows])), max(_FEWEST_ROWS, 3 * residuals.bank.shape[1])
    if rows.sum() < fewest or blocks < _FEWEST_BLOCKS:
        few = f"Only {plural(int(rows.sum()), 'sample')} could be held out; record at least {6 * fewest:,} in all."
        return Verdict((), _NO_STATEMENT, gaps=(few,), too_few_logged=True)

    peaks = Replay.of(claim.channels, claim.loop, residuals).peaks(residuals, rows)
    beyond = int((peaks > claim.band).any(axis=1).sum())
    remainder = Remainder.of(model, residuals, residuals.usable)
    change = largest_change(model, residuals, remainder.unexplained, claim.channels, claim.loop)
    excess, radius = _longer_model(claim, residuals, rows, delta)
    size = float(np.sqrt((residuals.w[rows] ** 2).mean(axis=0).max()))
    missed = float(np.exp(error_size(residuals.short[rows]) - error_size(residuals.w[rows] @ model.noise.T)))
    if excess > 0 and radius >= 1:
        raise CertificationError(
            "refuted: the loop is unstable on a model of the held-out logs, which differs from the controller's "
            "beyond doubt. Do not run it on this rig; record the rig as it is now, and design again",
            {"cause": "refuted", "grade": "refuted"},
        )
    doubts = {
        "The held-out innovations depend on the past by more than the error bound allows; the rig is not the "
        "model's, or too nonlinear for it. Record nearer to the setpoint, or add to the dictionary.": excess > _COLOUR,
        "The loop is unstable on a model of the held-out logs alone; record more.": radius >= 1,
        f"The held-out innovations are {size:.2g} times as large as those of the fit.": size > _LARGER,
        f"A model of order {model.short.order} errs {missed:.2g} times as much as a long one; leave out `order`, or "
        "raise it.": missed > _MISSING,
        f"Replayed through the loop, {beyond} of {blocks} held-out blocks leave the settling band.": beyond
        and bdtrc(beyond - 1, blocks, delta) < 0.05,
        f"The rig differs between {change.between}, by {100 * change.size:.0f}% or more of the loop's gain. If it was "
        "changed, keep only the logs of the rig as it is now; otherwise record over a narrower range.": change.excess
        > 1,
    }
    tested = (
        f"On {int(rows.sum()):,} held-out samples, in {blocks} separate blocks: whether the innovations depend on past "
        "outputs and inputs beyond the error bound, whether the loop is stable on a long model of those samples, and "
        "whether their replay stays in the settling band. On all the logs: whether the rig changed."
    )
    found = tuple(text for text, holds in doubts.items() if holds)
    statement = (
        "While no input is clipped, the loop is stable for every rig within the error bound. Replayed through it, "
        f"{blocks - beyond} of the {blocks} blocks stay in the band. This supposes that the rig stays as it was."
    )
    facts = {"points": int(rows.sum()), "blocks": blocks, "blocks_beyond_band": beyond, "innovations": size}
    facts |= {"excess_gain": excess, "change": change.size}
    return Verdict(
        (tested,), _NO_STATEMENT if found else statement, found, unseen_inputs(model, residuals), facts=facts
    )


def _longer_model(claim: Claim, residuals: Residuals, rows: Mask, delta: float) -> tuple[float, float]:
    """For a correction fitted to `rows`: how far its gain round the loop passes all doubt, and that loop's radius."""
    loop, bank, w = claim.loop, residuals.bank[rows] - residuals.bank[rows].mean(axis=0), residuals.w[rows]
    correction, own_doubt = least_squares(bank, w).T, doubt(residuals, rows, min(delta, _FALSE_ALARM))
    picked, B = np.eye(bank.shape[1], len(loop.A), claim.model.plain.order), loop.B[:, claim.channels.innovations]
    response = System(loop.A, B, picked, np.zeros((len(picked), B.shape[1]))).response()
    excess = gains(correction @ response) - gains(np.vstack([claim.doubt, own_doubt]) @ response)
    # Chance alone makes a correction about this large, and is no evidence against the loop.
    signal = float(((bank @ correction.T) ** 2).sum())
    share = max(1 - correction.size * w.var() / (signal + 1e-300), 0)
    return float(excess.max()), spectral_radius(loop.A + share * B @ correction @ picked)


def unseen_inputs(model: OutputModel, residuals: Residuals) -> tuple[str, ...]:
    """Those whose effect cannot be told from that of the outputs' own past, or of the other inputs."""
    rows, width = residuals.usable, model.p + model.m
    u = residuals.signals.delayed(model.delays).u
    columns = pushes(model, residuals, (u - u.mean(axis=0))[..., None])[rows]
    past_outputs = residuals.bank[rows][:, np.arange(residuals.bank.shape[1]) % width < model.p]
    estimate = Estimate.of(columns, residuals.w[rows], past_outputs, residuals.series.blocks[rows])
    return tuple(
        f"The logs hardly show what {name} does; move it further, and independently of the outputs and other inputs."
        for name, variance in zip(names(model.inputs), np.diag(estimate.covariance), strict=True)
        if not variance < _VAGUE**2
    )
