"""The lifting z = Φ̂(x): the states, then further observables, all shifted to vanish at the setpoint."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from safedmd.protocol.arrays import Array
from safedmd.protocol.errors import InputError, excerpt
from safedmd.protocol.expressions.parser import parse_expression
from safedmd.protocol.expressions.tree import Expression, Variable, evaluate
from safedmd.protocol.signals import Signal, names, setpoints

MAX_SIZE = 256


@dataclass(frozen=True, eq=False)
class Dictionary:
    """z[j] = expressions[j](x) − offsets[j], for x in physical units."""

    states: tuple[Signal, ...]
    observables: tuple[str, ...]
    expressions: tuple[Expression, ...]
    offsets: Array

    @classmethod
    def parse(cls, states: Sequence[Signal], observables: Sequence[str], where: str) -> "Dictionary":
        size = len(states) + len(observables)
        if size > MAX_SIZE:
            raise InputError(f"{where}: {size} states and observables pass the limit of {MAX_SIZE}; use fewer")
        further = [parse_expression(text, names(states), where) for text in observables]
        expressions = (*(Variable(index) for index in range(len(states))), *further)
        offsets = evaluate(expressions, setpoints(states))
        for text, offset in zip(observables, offsets[len(states) :], strict=True):
            if not np.isfinite(offset):
                raise InputError(f"{where}: {excerpt(text)} is undefined at the setpoint; remove or change it")
        return cls(tuple(states), tuple(observables), expressions, offsets)

    @property
    def size(self) -> int:
        """N, the number of entries of z."""
        return len(self.expressions)

    @property
    def labels(self) -> tuple[str, ...]:
        return (*names(self.states), *self.observables)

    def lift(self, states: Array) -> Array:
        """z of shape (..., N) for states of shape (..., n)."""
        return evaluate(self.expressions, states) - self.offsets
