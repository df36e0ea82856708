"""Whether held-out samples are evidence for a whole region, however many states it has.

No log fills a volume of many dimensions, and the claim does not need that. The error bound already widens in any
direction that the logs miss, as far as the error is smooth. What it takes on trust is that no knee or ripple hides
between the samples, and those depend on one or two states. So samples must fill the region as it is seen in the
plane of each two states.
"""

import itertools

import numpy as np
from scipy.spatial import KDTree

from safedmd.protocol.arrays import Array

_REACH = 0.21  # times √2 in a plane: the radii within which each point must have a sample
_POINTS = 1000
_WANTED, _WIDEST = 600, 9.0  # samples, and the level of V out to which they may be borrowed


def covered_share(samples: Array, points: Array, axes: Array) -> float:
    """The least share of the region, in any of those planes, that is close to a sample.

    `points` are uniform in the region. Both are in the unit ball that `axes` takes to the states.
    """
    n = points.shape[1]
    if n <= 2:
        return share_near(points, samples, _REACH * np.sqrt(n))
    rows = axes / np.linalg.norm(axes, axis=1, keepdims=True)  # each state, in the region's extent
    planes = (rows[list(pair)].T for pair in itertools.combinations(range(n), 2))
    return min(share_near(points[:_POINTS] @ plane, samples @ plane, _REACH * np.sqrt(2)) for plane in planes)


def covered_alone(samples: Array, points: Array, axes: Array) -> float:
    """The same along the axis of each one state. The planes may be left thin, but no state may go beyond its logs."""
    rows = axes / np.linalg.norm(axes, axis=1, keepdims=True)
    return min(share_near(points @ row[:, None], samples @ row[:, None], _REACH) for row in rows)


def clear_of_holes(samples: Array, points: Array, axes: Array) -> float:
    """The least share of the region, along any one state, that lies in no wide gap between two samples."""
    rows, shares = axes / np.linalg.norm(axes, axis=1, keepdims=True), []
    for logged, wanted in zip(np.sort(rows @ samples.T), rows @ points.T, strict=True):
        gaps = np.pad(np.diff(logged), 1)  # beyond the first and the last sample is no hole
        shares.append(np.mean(gaps[np.searchsorted(logged, wanted)] <= _REACH))
    return float(min(shares))


def widened_level(levels: Array) -> float:
    """Of V, that holds enough of these samples. A region of many states is a sliver of any logs' cloud."""
    return float(np.clip(np.sort(np.nan_to_num(levels, nan=np.inf))[:_WANTED].max(initial=1.0), 1, _WIDEST))


def share_near(points: Array, data: Array, reach: float, neighbours: int = 1) -> float:
    return float(np.mean(KDTree(data).query(points, k=[neighbours])[0] <= reach))
