import ctypes
import itertools
import subprocess

import numpy as np
import pytest

from safedmd.protocol.expressions.codegen import CSyntax, PythonSyntax, straight_line
from safedmd.protocol.expressions.jit import compile_function
from safedmd.protocol.expressions.parser import parse_expression
from safedmd.protocol.expressions.tree import FUNCTIONS, evaluate
from support.laws import STRICT, needs_compiler

TEXTS = [
    *(f"{name}({'a, b' if count == 2 else 'a'})" for name, (count, _) in FUNCTIONS.items()),
    *(f"a {symbol} b" for symbol in "+-*/^"),
    *(f"a^{power}" for power in (0, 1, 2, 3, 8, 9, -1, -2, 0.5)),
    *(
        "(-2)^a",
        "a - -2",
        "-(-a)",
        "-a^2",
        "a/0",
        "a/-0.0",
        "min(a, a)",
        "max(-1, b)",
        "1e-300*a",
        "b",
        "2.5",
    ),
]
EXPRESSIONS = [parse_expression(text, ["a", "b"], "test") for text in TEXTS]
POINTS = np.array(list(itertools.product([0, 0.3, -0.7, 1, -2, 3, 800, np.inf, -np.inf, np.nan], repeat=2)))


def assert_equals_numpy(function):
    results = np.empty((len(POINTS), len(TEXTS)))
    for point, row in zip(POINTS, results, strict=True):
        function(point, row)
    for text, column, expected in zip(TEXTS, results.T, evaluate(EXPRESSIONS, POINTS).T, strict=True):
        # numpy takes a square root here, and pow differs from that at minus infinity alone.
        usable = (POINTS[:, 0] != -np.inf) | (text != "a^0.5")
        np.testing.assert_allclose(column[usable], expected[usable], rtol=1e-14, err_msg=text)


def body(syntax, end):
    statements, values = straight_line(EXPRESSIONS, ["x[0]", "x[1]"], syntax)
    lines = [*statements, *(f"y[{i}] = {value}{end}" for i, value in enumerate(values))]
    return "".join(f"    {line}\n" for line in lines)


def test_every_operation_in_numba_equals_numpy():
    source = f"@jit\ndef f(x, y):\n{body(PythonSyntax(), '')}"
    assert_equals_numpy(compile_function(source, "f", "void(float64[::1], float64[::1])"))


@needs_compiler
def test_every_operation_in_c_equals_numpy(tmp_path):
    (tmp_path / "f.c").write_text(
        f"#include <math.h>\nvoid f(const double *x, double *y) {{\n{body(CSyntax(), ';')}}}\n"
        f"void g(const float *x, float *y) {{\n{body(CSyntax(single=True), ';')}}}\n"
    )
    command = ["cc", *STRICT, "-Wdouble-promotion", "-shared", "-fPIC", "f.c", "-o", "f.so", "-lm"]
    subprocess.run(command, cwd=tmp_path, check=True)
    library = ctypes.CDLL(str(tmp_path / "f.so"))
    assert_equals_numpy(lambda x, y: library.f(x.ctypes, y.ctypes))


@pytest.mark.parametrize("syntax", [PythonSyntax(), CSyntax()])
def test_shared_parts_are_computed_once(syntax):
    trees = [parse_expression(text, ["a"], "test") for text in ("sin(a)^2", "sin(a)^3", "sin(a)")]
    statements, values = straight_line(trees, ["v"], syntax, prefix="k")
    assert len(statements) == 3
    assert values == ["k1", "k2", "k0"]
