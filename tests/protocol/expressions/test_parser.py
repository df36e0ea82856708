import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from safedmd.protocol import InputError
from safedmd.protocol.expressions.parser import MAX_DEPTH, MAX_LENGTH, parse_expression
from safedmd.protocol.expressions.tree import evaluate


def value(text, **variables):
    tree = parse_expression(text, list(variables), "file: key", {"g": 9.81})
    return evaluate([tree], np.array(list(variables.values()), dtype=float))[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -9),
        ("2^-x", 1 / 8),
        ("2^x^2", 512),
        ("x**2*2", 18),
        ("12/x/2", 2),
        ("1 - x - 1", -3),
        ("-x + +x*2", 3),
        ("1.5e1 + .5 + 2.", 17.5),
        ("g*sin(pi/2)", 9.81),
        ("max(x, 4) - min(x, 1)", 3),
        ("thinplate(x^2)", 9 * math.log(3)),
        ("thinplate(x - 3)", 0),
        ("(-x)^5", -243),
    ],
)
def test_arithmetic(text, expected):
    assert value(text, x=3) == pytest.approx(expected)


def test_any_name_can_be_a_signal():
    assert value("lambda*θ + `motor speed` + sin(sin)", **{"lambda": 2, "θ": 3, "motor speed": 4, "sin": 0}) == 10


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("thetta + 1", "column 1: unknown name 'thetta'; did you mean 'theta'"),
        ("sine(theta)", "did you mean 'sin'"),
        ("2 theta", "expected an operator"),
        ("(theta", r"expected '\)'"),
        ("theta +", "found the end"),
        ("min(theta)", "takes 2"),
        ("1/0", "infinite or undefined"),
        ("9^9^9^9", "infinite or undefined"),
        ("__import__('os').system('true')", "unknown function"),
        ("theta.real", "expected an operator"),
        ("[theta]", "expected a number"),
        ("(" * 5000 + "theta", "nested"),
        ("-" * 5000 + "theta", "nested"),
        ("theta" + "+theta" * (MAX_DEPTH + 1), "chained"),
        ("1" * (MAX_LENGTH + 1), "characters"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals_name_the_place_and_the_mend(text, complaint):
    with pytest.raises(InputError, match=f"^file: key: .*{complaint}"):
        value(text, theta=1)


PIECES = [*"()+-*/^,`. \n\0", "x", "y", "sin", "max", "1", "2.5", "1e999", "**", "θ", "²"]


@given(st.text() | st.lists(st.sampled_from(PIECES), max_size=25).map("".join))
def test_any_text_gives_a_value_or_a_refusal(text):
    try:
        result = value(text, x=0.5, y=-2)
    except InputError as error:
        result = str(error)
    assert isinstance(result, float) or result.startswith("file: key: ")


@given(st.lists(st.tuples(st.sampled_from("+-*/"), st.integers(1, 9)), min_size=1, max_size=8))
def test_precedence_matches_a_sum_of_products(chain):
    terms = [2.0]
    for symbol, number in chain:
        if symbol in "+-":
            terms.append(number if symbol == "+" else -number)
        else:
            terms[-1] *= number if symbol == "*" else 1 / number
    assert value("x" + "".join(f" {symbol} {number}" for symbol, number in chain), x=2) == pytest.approx(sum(terms))
