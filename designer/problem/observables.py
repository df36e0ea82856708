"""The `[dictionary]` section. Every kind of observable ends as an expression, so nothing later tells them apart."""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from safedmd.protocol.expressions.dictionary import MAX_SIZE, Dictionary
from safedmd.protocol.expressions.parser import quote_name
from safedmd.protocol.files.problem_file import ProblemFile
from safedmd.protocol.files.tables import Table
from safedmd.protocol.signals import Signal, highs, lows

MAX_HIDDEN = 48  # so that an output fits the limit on an expression's length


@dataclass(frozen=True)
class Network:
    """A network whose outputs, once it is trained, join the observables."""

    hidden: int
    seed: int

    @classmethod
    def read(cls, file: ProblemFile) -> "Network | None":
        section = file.root.table("dictionary")
        if "network" not in section:
            return None
        if file.has_outputs:
            raise section.error("network", "it learns functions of the states, so it needs [states]; remove it")
        table = section.table("network").allow("hidden", "seed")
        return cls(table.integer("hidden", 16, at_least=1, at_most=MAX_HIDDEN), table.integer("seed", 0))


def read_dictionary(root: Table, states: Sequence[Signal]) -> Dictionary | None:
    """None stands for `auto`, which needs the data."""
    table = root.table("dictionary").allow("observables", "monomials", "rbf", "network")
    if table.values.get("observables") == "auto" or not len(table):
        if len(table) > 1:
            raise table.error("observables", '"auto" picks the whole dictionary; remove the other keys')
        return None
    observables = list(table.texts("observables"))
    degree = table.integer("monomials", 1, at_least=1, at_most=20)
    if math.comb(len(states) + degree, degree) - 1 > MAX_SIZE:
        raise table.error("monomials", f"that is more than the limit of {MAX_SIZE} entries; lower the degree")
    observables += monomials(states, degree)
    if "rbf" in table:
        observables += _radial_functions(table.table("rbf").allow("kind", "centers", "width"), states)
    return Dictionary.parse(states, observables, table.where("observables"))


def monomials(states: Sequence[Signal], degree: int) -> list[str]:
    """Of the deviations from the setpoint, from degree 2 up."""
    factors = [offset(state, state.setpoint) for state in states]
    return [
        "*".join(factor + (f"^{power}" if power > 1 else "") for factor, power in Counter(choice).items())
        for order in range(2, degree + 1)
        for choice in itertools.combinations_with_replacement(factors, order)
    ]


def offset(state: Signal, value: float) -> str:
    """The expression for the state minus `value`."""
    name = quote_name(state.name)
    return f"({name} {'-' if value > 0 else '+'} {abs(float(value))!r})" if value else name


def _radial_functions(table: Table, states: Sequence[Signal]) -> list[str]:
    kind = table.text("kind", choices=("thin-plate", "gaussian"))
    low, high = lows(states), highs(states)
    if isinstance(table.values.get("centers"), list | tuple | np.ndarray):
        centres = table.array("centers", (None, len(states)))
    else:
        from scipy.stats import qmc  # slow to import, and needed only here

        count = table.integer("centers", at_least=1, at_most=MAX_SIZE)
        centres = low + (high - low) * qmc.Halton(len(states), scramble=False).random(count + 1)[1:]
    spacing = 2 / len(centres) ** (1 / len(states))
    widths = table.number("width", spacing if kind == "gaussian" else 1.0, above=0) * (high - low) / 2
    squares = [
        " + ".join(
            f"({offset(state, value)}/{width!r})^2"
            for state, value, width in zip(states, centre, widths.tolist(), strict=True)
        )
        for centre in centres
    ]
    return [f"exp(-({square}))" if kind == "gaussian" else f"thinplate({square})" for square in squares]
