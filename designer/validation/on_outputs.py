"""An attempt to refute an observer's error bound and settling band, with logs that played no part in either."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import bdtrc, chdtrc

from safedmd.designer.bounds.backlash import Backlash
from safedmd.designer.bounds.from_outputs import LEAST_GAIN, MOST_GAIN, Estimate, Remainder, doubt, pushes
from safedmd.designer.bounds.output_channels import OutputChannels
from safedmd.designer.data.series import Series
from safedmd.designer.linear_algebra import scaled_least_squares
from safedmd.designer.model.identification import half_ranges
from safedmd.designer.model.output_model import OutputModel, Residuals
from safedmd.designer.model.predictor import error_size
from safedmd.designer.model.recursion import spectral_radius
from safedmd.designer.model.systems import Response, System, gains
from safedmd.designer.proof.observer import ObserverCertificate
from safedmd.designer.validation.changes import largest_change
from safedmd.designer.validation.settling import Replay
from safedmd.designer.validation.verdict import Verdict
from safedmd.protocol.arrays import Array, Mask
from safedmd.protocol.errors import CertificationError, plural
from safedmd.protocol.files.controller_file import ControllerFile
from safedmd.protocol.signals import names

_FEWEST_ROWS, _FEWEST_BLOCKS = 150, 10
_FALSE_ALARM = 1e-3
_COLOUR = 0.1  # of the loop's gain: real noise is a little differently coloured from one stretch to the next
_LARGER, _MISSING = 2.0, 1.3  # ratios of innovations: held-out to fitted, and the short model's to the long one's
_VAGUE = 0.2  # the standard deviation of an input's gain at which the logs no longer show it
_ROOM = 1.25  # of the box, that the band may take: it has that much allowance in it
_LEAST_SPAN = 0.15  # of an input's range: three times the default load
_NO_STATEMENT = "The held-out data support no statement."


@dataclass(frozen=True, eq=False)
class Claim:
    """What is to be refuted, in half ranges. `loop` is the system of `channels`, closed by the controller."""

    model: OutputModel
    doubt: Array
    channels: OutputChannels
    loop: System
    band: Array

    @cached_property
    def round_the_bank(self) -> System:
        """From the innovations to the bank: the loop that a further correction would close."""
        B = self.loop.B[:, self.channels.innovations]
        picked = np.eye(len(self.doubt), len(B), self.model.plain.order)
        return System(self.loop.A, B, picked, np.zeros((len(picked), B.shape[1])))

    @cached_property
    def response(self) -> Response:
        return self.round_the_bank.response()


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
    hidden = Backlash.of(model, residuals, residuals.usable).hidden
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
        "The loop relies on damping that friction gives only to moves as small as those logged; record larger "
        "ones.": _radius_without_friction(claim, residuals, remainder) >= 1,
        "Backlash in an actuator hides from the logs much of the gain that larger moves will meet; record larger "
        "ones.": gains(hidden @ claim.response).max() >= 1,
        f"The held-out innovations are {size:.2g} times as large as those of the fit.": size > _LARGER,
        f"A model of order {model.short.order} errs {missed:.2g} times as much as a long one; raise any `order`, or "
        "record larger moves.": missed > _MISSING,
        f"Replayed through the loop, {beyond} of {blocks} held-out blocks leave the settling band.": beyond
        and bdtrc(beyond - 1, blocks, delta) < 0.05,
        str(change): change.excess > 1,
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
    loop, bank, w = claim.round_the_bank, residuals.bank[rows] - residuals.bank[rows].mean(axis=0), residuals.w[rows]
    correction, own_doubt = scaled_least_squares(bank, w).T, doubt(residuals, rows, min(delta, _FALSE_ALARM))
    excess = gains(correction @ claim.response) - gains(np.vstack([claim.doubt, own_doubt]) @ claim.response)
    # Chance alone makes a correction about this large, and is no evidence against the loop.
    signal = float(((bank @ correction.T) ** 2).sum())
    share = max(1 - correction.size * w.var() / (signal + 1e-300), 0)
    return float(excess.max()), spectral_radius(loop.A + share * loop.B @ correction @ loop.C)


def _radius_without_friction(claim: Claim, residuals: Residuals, remainder: Remainder) -> float:
    """Of the loop, without the damping that friction mimics in any state. The bound has only that at the inputs."""
    short, series, rows, n = claim.model.short, residuals.series, residuals.usable, claim.model.short.order
    whitening = np.linalg.inv(claim.model.noise).astype(float)
    columns = short.without_starts(short.sensitivities(remainder.rubbing, series, whitening), series, whitening)
    estimate = Estimate.of(columns[rows], residuals.w[rows], residuals.bank[rows], series.blocks[rows], 1e6)
    evidence = float(estimate.value @ np.linalg.solve(estimate.covariance, estimate.value))
    pushes = estimate.value.reshape(n, -1) * max(1 - len(estimate.value) / (evidence + 1e-300), 0)
    A = claim.loop.A.copy()
    if chdtrc(len(estimate.value), evidence) < _FALSE_ALARM:
        A[:n] -= pushes * remainder.damping @ short.C @ (A[:n] - np.eye(n, len(A)))
    return spectral_radius(A)


def beyond_the_logs(
    controller: ControllerFile, certificate: ObserverCertificate, series: Series, loads: Array
) -> Iterator[str]:
    """Ways in which the loop's own noise, loads and references would take it where the logs are no evidence."""
    model, error = certificate.model, certificate.error
    bands = dict(zip(names(model.outputs), certificate.band * model.units[: model.p], strict=True))
    for name, band, width in zip(bands, certificate.band, error.high - error.low, strict=True):
        if band > _ROOM * width / 2:
            yield f"Noise and friction alone can take {name} beyond what the proof covers; record larger moves of it."
    for signal in controller.tracked:
        if signal.high - signal.low < bands[signal.name]:
            yield f"The logs leave the reference of {signal.name} no room to move; record larger moves of it."
    spans = np.ptp(np.quantile(series.inputs, [0.005, 0.995], axis=0), axis=0) / (2 * half_ranges(model.inputs))
    settles = spectral_radius(model.dynamics(model.short, np.zeros(model.p))[0]) < 1 - 20 / len(series)
    for signal, span, gain, drag, load in zip(model.inputs, spans, error.gain, error.drag, loads, strict=True):
        # Under friction, small inputs show a well-damped rig that larger ones would not find.
        if gain > MOST_GAIN and not settles:
            yield f"The logs leave the gain of {signal.name} open by {gain:.0%}; record larger and longer moves."
        benign = settles and not drag.any() and gain < 1.5 * LEAST_GAIN
        if span < max(_LEAST_SPAN / 3 if benign else _LEAST_SPAN, load):
            yield (
                f"The logs move {signal.name} over only {span:.1%} of its range, and a load would take it further; "
                "record larger moves, or narrow its range."
            )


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
