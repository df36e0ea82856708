"""Text to expression trees, by an allow-list.

Python's own parser is of no use here: it refuses a signal named `lambda`, and gives `^` the wrong precedence.
"""

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np

from safedmd.protocol.errors import InputError, excerpt, plural, suggest
from safedmd.protocol.expressions.tree import FUNCTIONS, OPERATIONS, Call, Expression, Number, Variable

MAX_LENGTH = 10_000
MAX_DEPTH = 150

_NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{_NAME.pattern}|`[^`]+`)|(?P<symbol>\*\*|\S)|(?P<end>\Z))"
)
# symbol: (operation, how tightly it binds, how tightly its right operand must bind)
_BINARY = {
    "+": ("add", 1, 2),
    "-": ("subtract", 1, 2),
    "*": ("multiply", 2, 3),
    "/": ("divide", 2, 3),
    "^": ("power", 4, 3),
    "**": ("power", 4, 3),
}
_SIGN_BINDING = 3


def parse_expression(
    text: str, variables: Sequence[str], where: str, constants: Mapping[str, float] | None = None
) -> Expression:
    """Parse `text`, with constant parts worked out. `where` starts any error message."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"{where}: the expression has more than {MAX_LENGTH} characters; shorten it")
    names: dict[str, Expression] = {"pi": Number(math.pi)}
    names |= {name: Number(float(value)) for name, value in (constants or {}).items()}
    names |= {name: Variable(index) for index, name in enumerate(variables)}
    return _Parser(text, names, where).parse()


def quote_name(name: str) -> str:
    """A signal's name as an expression spells it."""
    return name if _NAME.fullmatch(name) else f"`{name}`"


class _Parser:
    """Precedence climbing. Each rule returns a tree and its depth."""

    def __init__(self, text: str, names: Mapping[str, Expression], where: str) -> None:
        self.text, self.names, self.where = text, names, where
        self.kind, self.token, self.start, self.position = "", "", 0, 0
        self._advance()

    def parse(self) -> Expression:
        tree, _ = self._expression(1, 0)
        if self.kind != "end":
            raise self._error(f"expected an operator (+ - * / ^), found {excerpt(self.token)}")
        return tree

    def _expression(self, binding: int, nesting: int) -> tuple[Expression, int]:
        self._limit(nesting)
        left = self._operand(nesting)
        while self.token in _BINARY and _BINARY[self.token][1] >= binding:
            operation, _, right_binding = _BINARY[self._advance()]
            left = self._call(operation, [left, self._expression(right_binding, nesting + 1)])
        return left

    def _operand(self, nesting: int) -> tuple[Expression, int]:
        kind, start, token = self.kind, self.start, self._advance()
        if kind == "number":
            return self._number(float(token))
        if kind == "name":
            name = token.strip("`")
            if self.token == "(":
                return self._function(name, start, nesting)
            if name not in self.names:
                raise self._error(f"unknown name {excerpt(name)}; {suggest(name, self.names)}", start)
            return self.names[name], 0
        if token in ("+", "-"):
            operand = self._expression(_SIGN_BINDING, nesting + 1)
            return operand if token == "+" else self._call("negate", [operand])
        if token == "(":
            inner = self._expression(1, nesting + 1)
            self._close()
            return inner
        found = "the end" if kind == "end" else excerpt(token)
        raise self._error(f"expected a number, a name or '(', found {found}", start)

    def _function(self, name: str, start: int, nesting: int) -> tuple[Expression, int]:
        if name not in FUNCTIONS:
            raise self._error(f"unknown function {excerpt(name)}; {suggest(name, FUNCTIONS)}", start)
        arguments: list[tuple[Expression, int]] = []
        while not arguments or self.token == ",":
            self._advance()
            arguments.append(self._expression(1, nesting + 1))
        self._close()
        if len(arguments) != FUNCTIONS[name][0]:
            takes = plural(FUNCTIONS[name][0], "argument")
            raise self._error(f"{name} takes {takes}, not {len(arguments)}", start)
        return self._call(name, arguments)

    def _call(self, operation: str, arguments: list[tuple[Expression, int]]) -> tuple[Expression, int]:
        trees = tuple(tree for tree, _ in arguments)
        numbers = [np.float64(tree.value) for tree in trees if isinstance(tree, Number)]
        if len(numbers) == len(trees):
            with np.errstate(all="ignore"):
                return self._number(float(OPERATIONS[operation](*numbers)))
        depth = 1 + max(depth for _, depth in arguments)
        self._limit(depth)
        return Call(operation, trees), depth

    def _number(self, value: float) -> tuple[Expression, int]:
        if not math.isfinite(value):
            raise self._error("a constant part is infinite or undefined; check its numbers")
        return Number(value), 0

    def _close(self) -> None:
        if self.token != ")":
            raise self._error("expected ')' or an operator (+ - * / ^)")
        self._advance()

    def _limit(self, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise self._error(f"more than {MAX_DEPTH} operations are nested or chained; simplify it")

    def _advance(self) -> str:
        """Move to the next token and return the one just passed."""
        passed = self.token
        match = _TOKEN.match(self.text, self.position)
        assert match is not None  # the pattern takes any character, and the end
        self.kind = str(match.lastgroup)
        self.token, self.start, self.position = match[self.kind], match.start(self.kind), match.end()
        return passed

    def _error(self, message: str, start: int | None = None) -> InputError:
        column = 1 + (self.start if start is None else start)
        return InputError(f"{self.where}: in {excerpt(self.text)}, column {column}: {message}")
