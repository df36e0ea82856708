"""Independent samples that are already in Python."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from safedmd.designer.data.samples import Samples
from safedmd.protocol.arrays import Array
from safedmd.protocol.errors import InputError


@dataclass(frozen=True, eq=False)
class Transitions:
    """Independent samples: `successors[j]` is one dt after `states[j]`, under `inputs[j]`."""

    states: ArrayLike
    inputs: ArrayLike
    successors: ArrayLike


def as_samples(transitions: Transitions, n: int, m: int) -> Samples:
    widths = {"states": n, "inputs": m, "successors": n}
    parts = [_rows(name, getattr(transitions, name), width) for name, width in widths.items()]
    if len({len(part) for part in parts}) > 1:
        raise InputError(f"Transitions: the arrays have {[len(part) for part in parts]} rows; give as many of each")
    return Samples.independent(*parts)


def _rows(name: str, values: ArrayLike, width: int) -> Array:
    try:
        array = np.asarray(values).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"Transitions: {name} must be an array of real numbers") from None
    array = array[:, None] if array.ndim == 1 and width == 1 else array
    if array.ndim != 2 or array.shape[1] != width or not len(array):
        mend = "transpose it" if array.shape[:1] == (width,) and array.ndim == 2 else "give one sample to a row"
        raise InputError(f"Transitions: {name} has shape {array.shape}, not (samples, {width}); {mend}")
    if not np.isfinite(array).all():
        raise InputError(f"Transitions: row {np.argwhere(~np.isfinite(array))[0, 0]} of {name} is not finite; drop it")
    return array
