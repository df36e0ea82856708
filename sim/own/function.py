"""A plant that is a Python function of the state and the input."""

from collections.abc import Callable
from typing import Any

import numpy as np

from safedmd.protocol.arrays import Array
from safedmd.protocol.errors import excerpt
from safedmd.sim.own.base import OwnPlant, Sizes


class FunctionPlant(OwnPlant):
    """With `batch`, the function takes and gives a row for each of many states."""

    def __init__(self, sizes: Sizes, function: Callable[[Array, Array], Any], *, discrete: bool, batch: bool) -> None:
        super().__init__(sizes)
        self.function, self.discrete, self.batch = function, discrete, batch

    def answers(self, states: Array, inputs: Array) -> Array:
        points = np.hstack([states, inputs])
        found = (self._all_at_once if self.batch else self._one_by_one)(states, inputs, points)
        for row in np.flatnonzero((np.hstack([states, inputs]) != points).any(axis=1))[:1]:
            self.fault(points[row], "it changed its arguments", "let it work on a copy", anywhere=True)
        return found

    def _one_by_one(self, states: Array, inputs: Array, points: Array) -> Array:
        found, function, shape = np.full(states.shape, np.nan), self.function, states.shape[1:]
        for row, (x, u) in enumerate(zip(states, inputs, strict=True)):
            try:
                answer = function(x, u)
            except Exception as error:
                self._raised(points[row], error)
                continue
            is_plain = type(answer) is np.ndarray and answer.shape == shape and answer.dtype == np.float64
            found[row] = answer if is_plain else self._checked(answer, shape, points[row])
        return found

    def _all_at_once(self, states: Array, inputs: Array, points: Array) -> Array:
        try:
            answer = self.function(states, inputs)
        except Exception as error:
            if len(states) == 1:
                self._raised(points[0], error)
                return np.full(states.shape, np.nan)
            halves = (slice(len(states) // 2), slice(len(states) // 2, None))  # to find the state at fault
            return np.vstack([self._all_at_once(states[half], inputs[half], points[half]) for half in halves])
        return self._checked(answer, states.shape, points[0]).copy()

    def _raised(self, point: Array, error: Exception) -> None:
        rows = ", which with `batch` has a row for each state" * self.batch
        self.fault(point, f"it raised {excerpt(error, 200)}", f"mend the function{rows}, or narrow the ranges")

    def _checked(self, answer: Any, shape: tuple[int, ...], point: Array) -> Array:
        try:
            array = np.asarray(answer)
        except (TypeError, ValueError, RuntimeError):
            array = np.array(None)
        if shape[-1] == 1 and array.shape == shape[:-1]:  # one state may be a bare number
            array = array[..., None]
        if array.shape != shape or array.dtype.kind not in "fiu":
            found = f"the shape {array.shape}" if array.dtype.kind in "fiu" else excerpt(answer)
            self.fault(point, f"it gives {found}", f"it must give real numbers in the shape {shape}", anywhere=True)
        if array.dtype.kind == "f" and array.dtype.itemsize < 8:
            mend = "near the setpoint its rounding would hide the plant, so compute in float64"
            self.fault(point, f"it gives {array.dtype}", mend, anywhere=True)
        return array.astype(np.float64, copy=False)
