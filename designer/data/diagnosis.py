"""Faults of logs from which no trustworthy controller can come. Each is refused by name."""

import numpy as np
from scipy.spatial import KDTree

from safedmd.designer.data.features import polynomial_terms
from safedmd.designer.data.noise import SmoothFit
from safedmd.designer.data.samples import Samples
from safedmd.designer.problem.outline import Outline
from safedmd.protocol.arrays import Array
from safedmd.protocol.errors import CertificationError
from safedmd.protocol.expressions.dictionary import Dictionary
from safedmd.protocol.signals import has_filters, highs, lows, setpoints

_MOST_SAMPLES = 20_000
_HORIZONS = (5, 10, 20)
_EXCITE = "record again with an independent random signal added to it, as `safedmd collect` does"


def diagnose_logs(outline: Outline, samples: Samples) -> tuple[str, ...]:
    """Raises on a fault. What comes back are doubts, which rule out `validated`."""
    _require_variation(outline, samples)
    some = samples.thinned(_MOST_SAMPLES)
    require_excitation(outline, some, None)
    _require_steady_gain(outline, some)
    _require_data_near_setpoint(outline, samples)
    return _late_inputs(outline, some)


def require_excitation(outline: Outline, samples: Samples, dictionary: Dictionary | None) -> None:
    """Refuse an input that is a function of the state: a polynomial, linear in z, or the same for neighbours."""
    samples = samples.thinned(_MOST_SAMPLES)
    x, u = _standardised(samples.states), _standardised(samples.inputs)
    features = [np.ones((len(x), 1)), polynomial_terms(x, len(x))]
    if dictionary is not None:
        features.append(np.nan_to_num(dictionary.lift(samples.states), posinf=0, neginf=0))
    stacked = np.hstack(features)
    if len(x) < 2 * stacked.shape[1]:
        return
    unexplained = SmoothFit.of(stacked, u, samples.blocks).leftover.var(axis=0)
    if dictionary is None:
        unexplained = np.minimum(unexplained, _unexplained_by_neighbours(x, u, samples) / 10)
    for signal, share in zip(outline.inputs, unexplained, strict=True):
        if share < 1e-4:
            raise CertificationError(
                f"the input {signal.name!r} is pure feedback of the state, so its effect cannot be told from "
                f"the plant's own motion (the data are rank-deficient); {_EXCITE}",
                {"cause": "pure feedback", "signal": signal.name},
            )


def _standardised(values: Array) -> Array:
    return np.asarray((values - values.mean(axis=0)) / (values.std(axis=0) + 1e-150))


def _require_variation(outline: Outline, samples: Samples) -> None:
    for kind, signals, values in (
        ("input", outline.inputs, samples.inputs),
        ("state", outline.states, samples.states),
    ):
        for signal, spread in zip(signals, np.ptp(values, axis=0) / (highs(signals) - lows(signals)), strict=True):
            if spread < 1e-9:
                mend = _EXCITE if kind == "input" else "check its column, or remove it from [states]"
                raise CertificationError(
                    f"the {kind} {signal.name!r} is constant in the data, which are therefore rank-deficient; {mend}",
                    {"cause": f"constant {kind}", "signal": signal.name},
                )


def _unexplained_by_neighbours(x: Array, u: Array, samples: Samples) -> Array:
    """The variance of u left by local affine fits to samples of other blocks, which also follow a saturation."""
    count, errors = 4 * x.shape[1] + 8, []
    queries = np.arange(0, len(x), len(x) // 200 + 1)
    neighbours = np.asarray(KDTree(x).query(x[queries], k=min(len(x), 20 * count))[1])
    for query, found in zip(queries, neighbours, strict=True):
        others = found[np.abs(samples.blocks[found] - samples.blocks[query]) > 1][:count]
        if len(others) == count:
            local = np.hstack([np.ones((count, 1)), x[others] - x[query]])
            errors.append(np.linalg.lstsq(local, u[others])[0][0] - u[query])
    if len(errors) < len(queries) / 2:
        return np.ones(u.shape[1])
    return np.asarray(np.quantile(np.square(errors), 0.9, axis=0))


def _require_steady_gain(outline: Outline, samples: Samples) -> None:
    """Compare the input's effect over one sample with its effect over several, both per unit of time."""
    x, u = _standardised(samples.states), _standardised(samples.inputs)
    deviations = samples.states.std(axis=0) + 1e-150
    waves = np.hstack([np.sin(samples.states), np.cos(samples.states)])
    rows = np.hstack([u, np.ones((len(x), 1)), x, waves, (samples.successors - samples.states) / deviations])

    def gains(horizon: int) -> tuple[Array, Array]:
        # Averaging both sides keeps a true model true, so an oscillating plant does not trip this.
        features, steps = np.split(samples.averaged(rows, horizon), [-x.shape[1]], axis=1)
        fit = SmoothFit.of(features, steps, samples.blocks[samples.window_starts(horizon)])
        unit = np.eye(u.shape[1], features.shape[1])
        return fit.value(unit), np.outer(fit.leverage(unit), fit.deviations)

    short, doubt = gains(1)
    # Only where an input acts most directly; elsewhere its effect is of second order, and may have any sign.
    direct = (np.abs(short) > 3.5 * doubt) & (np.abs(short) >= 0.5 * np.abs(short).max(axis=1, keepdims=True))
    for horizon in _HORIZONS:
        if len(samples.window_starts(horizon)) < 20 * rows.shape[1]:
            return
        long, long_doubt = gains(horizon)
        differs = np.abs(short - long) > 3.5 * np.hypot(doubt, long_doubt)
        for i, k in np.argwhere(direct & differs & (short * long < 0)):
            scale = deviations[k] / samples.inputs[:, i].std() / outline.dt
            raise CertificationError(
                f"the input gain changes sign with the prediction horizon: {outline.inputs[i].name!r} moves "
                f"{outline.states[k].name!r} at {short[i, k] * scale:+.3g} per second over one sample, but at "
                f"{long[i, k] * scale:+.3g} over {horizon}. Sensor noise fed back into the input does this, as "
                f"does a delay or a shifted column; {_EXCITE}",
                {"cause": "gain changes sign", "signal": outline.inputs[i].name},
            )


def _late_inputs(outline: Outline, samples: Samples) -> tuple[str, ...]:
    """Inputs that still move the state a sample after they were replaced: a delay, or a state that is missing."""
    now = samples.window_starts(2) + 1
    if len(now) < 200 or has_filters(outline.states):  # a derivative filter lags by itself
        return ()
    x, u, m = _standardised(samples.states), _standardised(samples.inputs), len(outline.inputs)
    features = np.hstack([u[now - 1], np.ones((len(now), 1)), polynomial_terms(np.hstack([u, x])[now], len(now))])
    steps = _standardised(samples.successors - samples.states)[now]
    fit = SmoothFit.of(features, steps, samples.blocks[now])
    before, current = (np.eye(m, features.shape[1], first) for first in (0, m + 1))
    late, prompt = np.abs(fit.value(before)), np.abs(fit.value(current)).max(axis=1, keepdims=True)
    lingers = (late > 6 * np.outer(fit.leverage(before), fit.deviations)) & (late > 0.1 * prompt)
    return tuple(
        f"The input {signal.name!r} still acts a sample after it was replaced, so the plant has a delay or a "
        "state that the model lacks; log the input as it acts, add that state, or lengthen dt."
        for signal, flags in zip(outline.inputs, lingers, strict=True)
        if flags.any()
    )


def _require_data_near_setpoint(outline: Outline, samples: Samples) -> None:
    deviations = samples.states - setpoints(outline.states)
    x = deviations / np.sqrt((deviations**2).mean(axis=0) * deviations.shape[1])
    distances = np.linalg.norm(x, axis=1)
    some = x[:: len(x) // 5000 + 1]
    spacing = np.median(KDTree(some).query(some[:: len(some) // 200 + 1], k=[min(6, len(some))])[0])
    rank = min(4, len(x) - 1)
    surrounded = (deviations.min(axis=0) < 0).all() and (deviations.max(axis=0) > 0).all()
    if not surrounded or np.partition(distances, rank)[rank] > max(0.25, 3 * spacing):
        closest = zip(outline.states, samples.states[distances.argmin()], strict=True)
        raise CertificationError(
            "there are no data near the setpoint, on all sides of it: the closest sample is at "
            f"{', '.join(f'{state.name} = {value:.4g}' for state, value in closest)}; check [setpoint] (and that "
            "angles are wrapped about it), or record the plant there",
            {"cause": "no data near the setpoint"},
        )
