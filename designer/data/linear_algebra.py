"""numpy's factorisations, with the one result and the precise type that the designer uses."""

import numpy as np

from safedmd.protocol.arrays import Array


def least_squares(features: Array, targets: Array) -> Array:
    return np.asarray(np.linalg.lstsq(features, targets)[0], dtype=float)


def triangular_factor(matrix: Array) -> Array:
    """R of the QR factorisation."""
    return np.asarray(np.linalg.qr(matrix, mode="r"), dtype=float)
