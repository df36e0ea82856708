"""Arithmetic expressions as trees over a fixed list of operations, and their value in numpy."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from safedmd.protocol.arrays import Array

T = TypeVar("T")


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Variable:
    index: int


@dataclass(frozen=True)
class Call:
    operation: str
    arguments: tuple["Expression", ...]


Expression = Number | Variable | Call


def _thinplate(squared_radius: Array) -> Array:
    """r² log r as a function of r², continued by 0 at r = 0."""
    value: Array = 0.5 * squared_radius * np.log(np.where(squared_radius == 0, 1.0, squared_radius))
    return value


def _power(base: Array, exponent: Array | float) -> Array:
    # libm's pow is many times slower than a few products.
    if isinstance(exponent, float) and exponent in (2, 3, 4, 5, 6, 7, 8):
        value = base * base
        for _ in range(int(exponent) - 2):
            value = value * base
        return value
    return np.power(base, exponent)


# name: (number of arguments, numpy function). These are the calls that users may write.
FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    "sin": (1, np.sin),
    "cos": (1, np.cos),
    "tan": (1, np.tan),
    "asin": (1, np.arcsin),
    "acos": (1, np.arccos),
    "atan": (1, np.arctan),
    "sinh": (1, np.sinh),
    "cosh": (1, np.cosh),
    "tanh": (1, np.tanh),
    "exp": (1, np.exp),
    "log": (1, np.log),
    "sqrt": (1, np.sqrt),
    "abs": (1, np.abs),
    "sign": (1, np.sign),
    "thinplate": (1, _thinplate),
    "min": (2, np.minimum),
    "max": (2, np.maximum),
}
OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "subtract": np.subtract,
    "multiply": np.multiply,
    "divide": np.divide,
    "negate": np.negative,
    "power": _power,
    **{name: function for name, (_, function) in FUNCTIONS.items()},
}


def fold(
    expression: Expression,
    number: Callable[[float], T],
    variable: Callable[[int], T],
    call: Callable[[str, list[T]], T],
) -> T:
    """Interpret a tree from its leaves up."""
    if isinstance(expression, Number):
        return number(expression.value)
    if isinstance(expression, Variable):
        return variable(expression.index)
    return call(expression.operation, [fold(item, number, variable, call) for item in expression.arguments])


def variables_of(expression: Expression) -> frozenset[int]:
    empty: frozenset[int] = frozenset()
    return fold(expression, lambda _: empty, lambda i: frozenset([i]), lambda _, sets: empty.union(*sets))


def evaluate(expressions: Sequence[Expression], values: Array) -> Array:
    """One column for each expression, at `values` of shape (..., variables). NaN marks an undefined value."""
    result = np.empty((len(expressions), *values.shape[:-1]))

    def variable(index: int) -> Any:
        return values[..., index]

    with np.errstate(all="ignore"):
        for row, expression in enumerate(expressions):
            result[row] = fold(expression, float, variable, lambda name, items: OPERATIONS[name](*items))
    return result.transpose(*range(1, result.ndim), 0)
