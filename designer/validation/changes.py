"""Whether the rig was the same throughout its logs.

Each part of the logs gets a correction of its own: to the gain and the lag of each input, and to the push from
each state. Two parts differ by what the difference of their corrections would do to the new loop.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from safedmd.designer.bounds.from_outputs import Estimate, pushes
from safedmd.designer.bounds.output_channels import OutputChannels
from safedmd.designer.data.series import Series
from safedmd.designer.model.output_model import OutputModel, Residuals
from safedmd.designer.model.systems import FREQUENCIES, System
from safedmd.protocol.arrays import Array, Indices

_MOST_PARTS, _FEWEST_PARTS, _FEWEST_ROWS = 12, 4, 120
_DEVIATIONS = 4.0
_LAGS = (1, 4, 12)  # samples over which an input's steps count: one alone cannot show a longer delay
_ALIKE = 1.5  # parts whose inputs move within this factor of each other meet the same share of friction
_CHANGE, _CHANGE_IF_UNLIKE = 0.2, 0.5  # of the loop's gain, beyond doubt


@dataclass(frozen=True, eq=False)
class _Part:
    """The rows from `first` up to `last`. `activity` is the log of how much the inputs move in them."""

    first: int
    last: int
    estimate: Estimate
    activity: float


@dataclass(frozen=True)
class Change:
    """`size` is a lower limit on the change in the loop's gain, and `excess` its ratio to what is allowed."""

    size: float
    excess: float
    between: str

    def __str__(self) -> str:
        return (
            f"The rig differs between {self.between}, by {self.size:.0%} or more of the loop's gain. If it was "
            "changed, keep only the logs of the rig as it is now; otherwise record over a narrower range."
        )


def largest_change(
    model: OutputModel, residuals: Residuals, w: Array, channels: OutputChannels, loop: System
) -> Change:
    """`w` are the innovations, less whatever nonlinearity explains."""
    series, signals, m = residuals.series, residuals.signals.delayed(model.delays), model.m
    u, x = signals.u - signals.u.mean(axis=0), model.short.states(signals)
    own = np.stack([u, *(u - series.earlier(u, lag) for lag in _LAGS)], axis=2)
    columns = pushes(model, residuals, np.concatenate([own, np.repeat((x - x.mean(axis=0))[:, None], m, 1)], axis=2))
    colour = np.hstack([series.earlier(w, lag) for lag in range(1, 5)])

    def part(first: int, last: int) -> _Part:
        rows = first + np.flatnonzero(residuals.usable[first:last])
        estimate = Estimate.of(columns[rows], w[rows], colour[rows], series.blocks[rows])
        return _Part(first, last, estimate, float(np.log(own[rows, :, 1].std() + 1e-12)))

    cuts = _cuts(series, max(_FEWEST_ROWS, 10 * columns.shape[2] // model.p))
    parts = [
        part(*pair) for pair in itertools.pairwise(cuts) if residuals.usable[slice(*pair)].sum() > _FEWEST_ROWS / 2
    ]
    pairs = [*itertools.combinations(parts, 2)]
    pairs += [(_joined(parts[:cut]), _joined(parts[cut:])) for cut in range(1, len(parts))]
    rows = _effects(model, channels, loop)
    changes = []
    for one, other in pairs:
        difference = Estimate(
            one.estimate.value - other.estimate.value, one.estimate.covariance + other.estimate.covariance
        )
        value, deviation = difference.along(rows)
        size = float((np.abs(value) - _DEVIATIONS * deviation).max())
        allowed = _CHANGE if abs(one.activity - other.activity) < np.log(_ALIKE) else _CHANGE_IF_UNLIKE
        changes.append(Change(size, size / allowed, f"{_place(series, one)} and {_place(series, other)}"))
    return max(changes, key=lambda change: change.excess, default=Change(0, 0, ""))


def _cuts(series: Series, fewest: int) -> Indices:
    """At the episodes' edges where those are near."""
    episodes = len(series.edges) - 1
    count = min(episodes * -(-_FEWEST_PARTS // episodes), _MOST_PARTS, max(len(series) // fewest, 1))
    even = np.linspace(0, len(series), count + 1).astype(int)
    nearest = series.edges[np.abs(series.edges - even[:, None]).argmin(axis=1)]
    return np.unique(np.where(np.abs(nearest - even) < 0.45 * len(series) / count, nearest, even))


def _joined(parts: list[_Part]) -> _Part:
    value = np.mean([part.estimate.value for part in parts], axis=0)
    covariance = np.mean([part.estimate.covariance for part in parts], axis=0) / len(parts)
    activity = float(np.mean([part.activity for part in parts]))
    return _Part(parts[0].first, parts[-1].last, Estimate(value, covariance), activity)


def _effects(model: OutputModel, channels: OutputChannels, loop: System) -> Array:
    """Rows that take a correction to its gain round the loop, for each frequency and each pair of inputs."""
    m, n, frequencies = model.m, model.short.order, FREQUENCIES[::2]
    watched = np.vstack([loop.C[channels.commands], np.eye(n, len(loop.A))])
    response = System(loop.A, loop.B[:, channels.pushes], watched, np.zeros((m + n, m))).response(frequencies)
    back = np.exp(-1j * frequencies)[:, None]
    rows = np.zeros((m, len(frequencies), m, m, n + 1 + len(_LAGS)), dtype=complex)
    for j, delay in enumerate(model.delays):
        u = response[:, j] * back**delay
        rows[j, :, :, j] = np.dstack([u, *(u * (1 - back**lag) for lag in _LAGS), response[:, m:].transpose(0, 2, 1)])
    return rows.reshape(-1, m * rows.shape[-1])


def _place(series: Series, part: _Part) -> str:
    first, last = series.episodes[[part.first, part.last - 1]] + 1
    if first != last:
        return f"episodes {first} to {last}"
    if part.last - part.first == series.edges[first] - series.edges[first - 1]:
        return f"episode {first}"
    return f"samples {series.ages[part.first]:,} to {series.ages[part.last - 1]:,} of episode {first}"
