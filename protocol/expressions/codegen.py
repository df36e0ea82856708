"""Expression trees as straight-line source code, in Python (for Numba) or in C.

Only numbers and names that the caller chose reach the code, never a user's text.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from safedmd.protocol.errors import InputError
from safedmd.protocol.expressions.tree import Expression, fold

_OPERATORS = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/"}
_LIBM_NAMES = {"abs": "fabs", "power": "pow"}


@dataclass(frozen=True)
class Syntax(ABC):
    """How a language spells arithmetic, in double or `single` precision."""

    single: bool = False

    @abstractmethod
    def number(self, value: float) -> str: ...

    @abstractmethod
    def call(self, function: str, *arguments: str) -> str:
        """A function of libm, by the name of its double version."""

    @abstractmethod
    def choose(self, condition: str, then: str, otherwise: str) -> str: ...

    @abstractmethod
    def define(self, name: str, value: str) -> str:
        """The statement that names a real number."""

    def _digits(self, value: float) -> str:
        """The shortest digits that give the value back in this precision."""
        with np.errstate(all="ignore"):
            rounded = np.float32(value) if self.single else np.float64(value)
        if np.isinf(rounded):
            mend = "use double" if self.single else "rescale the signals"
            raise InputError(f"the constant {value:g} is too large for this precision; {mend}")
        return str(rounded)


class PythonSyntax(Syntax):
    """For the source that `jit.compile_function` takes."""

    def number(self, value: float) -> str:
        digits = "math.nan" if np.isnan(value) else self._digits(value)
        return f"np.float32({digits})" if self.single else _bracket_sign(digits)

    def call(self, function: str, *arguments: str) -> str:
        return f"math.{function}({', '.join(arguments)})"

    def choose(self, condition: str, then: str, otherwise: str) -> str:
        return f"({then} if {condition} else {otherwise})"

    def define(self, name: str, value: str) -> str:
        return f"{name} = {value}"


class CSyntax(Syntax):
    """C99 with <math.h>."""

    @property
    def real(self) -> str:
        return "float" if self.single else "double"

    def number(self, value: float) -> str:
        return "NAN" if np.isnan(value) else _bracket_sign(self._digits(value) + "f" * self.single)

    def call(self, function: str, *arguments: str) -> str:
        return f"{function}{'f' * self.single}({', '.join(arguments)})"

    def choose(self, condition: str, then: str, otherwise: str) -> str:
        return f"({condition} ? {then} : {otherwise})"

    def define(self, name: str, value: str) -> str:
        return f"const {self.real} {name} = {value};"


def straight_line(
    expressions: Sequence[Expression], variables: Sequence[str], syntax: Syntax, prefix: str = "t"
) -> tuple[list[str], list[str]]:
    """(statements, the code for each expression's value after them), equal to `evaluate`, NaN included.

    `variables[i]` is the code that reads variable i, such as `x[0]`. Each distinct operation is done once,
    into a name that starts with `prefix`.
    """
    names: dict[str, str] = {}
    small_powers = {syntax.number(exponent): exponent for exponent in range(2, 9)}

    def call(operation: str, arguments: list[str]) -> str:
        if operation == "power" and arguments[1] in small_powers:
            product = arguments[0]
            for _ in range(small_powers[arguments[1]] - 1):
                product = call("multiply", [product, arguments[0]])
            return product
        return names.setdefault(_spell(operation, arguments, syntax), f"{prefix}{len(names)}")

    values = [fold(expression, syntax.number, variables.__getitem__, call) for expression in expressions]
    return [syntax.define(name, code) for code, name in names.items()], values


def _spell(operation: str, arguments: list[str], syntax: Syntax) -> str:
    a, b, zero = arguments[0], arguments[-1], syntax.number(0)
    if operation in _OPERATORS:
        return f"{a} {_OPERATORS[operation]} {b}"
    if operation == "negate":
        return f"-{a}"
    if operation == "sign":
        negative = syntax.choose(f"{a} < {zero}", syntax.number(-1), syntax.call("fabs", a))
        return syntax.choose(f"{a} > {zero}", syntax.number(1), negative)
    if operation == "thinplate":
        return syntax.choose(f"{a} == {zero}", zero, f"{syntax.number(0.5)} * {a} * {syntax.call('log', a)}")
    if operation in ("min", "max"):
        # fmin and fmax would hide a NaN. Where neither comparison holds, the sum passes it on.
        low, high = (a, b) if operation == "min" else (b, a)
        return syntax.choose(f"{a} <= {b}", low, syntax.choose(f"{a} > {b}", high, f"{a} + {b}"))
    return syntax.call(_LIBM_NAMES.get(operation, operation), *arguments)


def _bracket_sign(literal: str) -> str:
    return f"({literal})" if literal.startswith("-") else literal
