"""Partial derivatives of expression trees, as trees. At a kink they give the mean of the two sides."""

from collections.abc import Callable

from safedmd.protocol.expressions.tree import Call, Expression, Number, Variable

ZERO, _HALF, _ONE, _TWO = Number(0.0), Number(0.5), Number(1.0), Number(2.0)
_TINY = Number(1e-30)


def slope(expression: Expression, index: int) -> Expression:
    """With respect to the variable `index`; `ZERO` if the expression does not hold it."""
    if isinstance(expression, Number):
        return ZERO
    if isinstance(expression, Variable):
        return _ONE if expression.index == index else ZERO
    total: Expression = ZERO
    for argument, outer in zip(expression.arguments, _outer_slopes(expression), strict=True):
        part = _times(outer, slope(argument, index))
        total = part if total == ZERO else total if part == ZERO else _call("add", total, part)
    return total


def _outer_slopes(f: Call) -> tuple[Expression, ...]:
    """With respect to each of the call's arguments."""
    a, b = f.arguments[0], f.arguments[-1]
    if f.operation in ("min", "max"):
        side = _times(_HALF, _call("sign", _call("subtract", a, b)))
        larger, smaller = _call("add", _HALF, side), _call("subtract", _HALF, side)
        return (larger, smaller) if f.operation == "max" else (smaller, larger)
    if f.operation == "power":
        lowered = Number(b.value - 1) if isinstance(b, Number) else _call("subtract", b, _ONE)
        return _times(b, a if lowered == _ONE else _call("power", a, lowered)), _times(f, _call("log", a))
    pairs = {
        "add": (_ONE, _ONE),
        "subtract": (_ONE, Number(-1.0)),
        "multiply": (b, a),
        "divide": (_inverse(b), _call("negate", _call("divide", f, b))),
    }
    return pairs.get(f.operation) or (_UNARY[f.operation](a, f),)


def _call(operation: str, *arguments: Expression) -> Expression:
    return Call(operation, arguments)


def _times(a: Expression, b: Expression) -> Expression:
    return ZERO if ZERO in (a, b) else b if a == _ONE else a if b == _ONE else _call("multiply", a, b)


def _inverse(a: Expression) -> Expression:
    return _call("divide", _ONE, a)


def _one_minus_square(a: Expression) -> Expression:
    return _call("subtract", _ONE, _times(a, a))


# Each takes the argument, and the call itself.
_UNARY: dict[str, Callable[[Expression, Expression], Expression]] = {
    "negate": lambda a, f: Number(-1.0),
    "sin": lambda a, f: _call("cos", a),
    "cos": lambda a, f: _call("negate", _call("sin", a)),
    "tan": lambda a, f: _call("add", _ONE, _times(f, f)),
    "asin": lambda a, f: _inverse(_call("sqrt", _one_minus_square(a))),
    "acos": lambda a, f: _call("negate", _inverse(_call("sqrt", _one_minus_square(a)))),
    "atan": lambda a, f: _inverse(_call("add", _ONE, _times(a, a))),
    "sinh": lambda a, f: _call("cosh", a),
    "cosh": lambda a, f: _call("sinh", a),
    "tanh": lambda a, f: _one_minus_square(f),
    "exp": lambda a, f: f,
    "log": lambda a, f: _inverse(a),
    "sqrt": lambda a, f: _inverse(_times(_TWO, _call("max", f, _TINY))),
    "abs": lambda a, f: _call("sign", a),
    "sign": lambda a, f: ZERO,
    "thinplate": lambda a, f: _times(_HALF, _call("add", _ONE, _call("log", _call("max", a, _TINY)))),
}
