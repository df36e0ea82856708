import numpy as np
import pytest

from safedmd.protocol.expressions.parser import parse_expression
from safedmd.protocol.expressions.slopes import ZERO, slope
from safedmd.protocol.expressions.tree import FUNCTIONS, evaluate

TEXTS = [f"{name}(0.5*x - y^2{', x*y' * (count - 1)})" for name, (count, _) in FUNCTIONS.items()]
TEXTS += ["x/y - y", "-x*y + 3", "x^y", "x^2*y^3", "x^0.5", "2^x", "x^-1"]


@pytest.mark.parametrize("text", TEXTS)
def test_slopes_agree_with_differences(text):
    expression = parse_expression(text, ["x", "y"], "test")
    points = np.random.default_rng(0).uniform([0.6, 0.1], [1.5, 0.5], (50, 2))
    for index, nudge in enumerate(1e-6 * np.eye(2)):
        difference = (evaluate([expression], points + nudge) - evaluate([expression], points - nudge)) / 2e-6
        np.testing.assert_allclose(evaluate([slope(expression, index)], points), difference, rtol=1e-6, atol=1e-8)


def test_a_variable_that_is_not_there_costs_nothing():
    assert slope(parse_expression("sin(x)^3/x", ["x", "y"], "test"), 1) == ZERO
