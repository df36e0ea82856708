"""The `[design]` section, and the sampling keys of `[data]`, validated."""

from dataclasses import dataclass

import numpy as np

from safedmd.designer.proof.lifted import OuterRegion
from safedmd.protocol.arrays import Array
from safedmd.protocol.expressions.dictionary import Dictionary
from safedmd.protocol.files.controller_file import METHODS
from safedmd.protocol.files.problem_file import ProblemFile
from safedmd.protocol.files.tables import Table

SAMPLING_KEYS = ("samples", "noise", "seed", "layout", "basis")
MAX_SAMPLES = 5_000_000
_KEYS_BY_METHOD = {
    "state": ("time_constant", "delta", "bilinear_gain", "delay"),
    "lifted": ("time_constant", "delta", "bilinear_gain", "error_bound", "region"),
    "lqr": ("state_weight", "input_weight"),
}


@dataclass(frozen=True, eq=False)
class Settings:
    """`rate` is the decay of log √V in one sample; `rate`, `error_bound` and `region` are None when searched."""

    method: str
    rate: float | None
    delta: float
    bilinear_gain: bool
    delay: int
    error_bound: tuple[float, float] | None
    fitted: bool
    region: OuterRegion | None
    state_weight: float
    input_weight: float

    @classmethod
    def read(cls, problem: ProblemFile, dictionary: Dictionary | None) -> "Settings":
        specific = dict.fromkeys(key for keys in _KEYS_BY_METHOD.values() for key in keys)
        table = problem.root.table("design").allow("method", "enforce_ranges", *specific)
        method = table.text("method", "state", choices=METHODS)
        for key in specific:
            if key in table and key not in _KEYS_BY_METHOD[method] and table.values[key] != 0:
                owner = next(name for name, keys in _KEYS_BY_METHOD.items() if key in keys)
                raise table.error(key, f'method "{method}" has no use for it; remove it, or set method = "{owner}"')
        bound = table.table("error_bound").allow("cx", "cu")
        region = table.table("region").allow("shape", "size", "Q", "s")
        given = "error_bound" in table
        return cls(
            method=method,
            rate=_rate(table, problem.dt),
            delta=table.number("delta", 0.05, at_least=1e-12, at_most=0.5),
            bilinear_gain=table.flag("bilinear_gain", True),
            delay=table.integer("delay", 0, at_most=1),
            error_bound=(bound.number("cx", at_least=0), bound.number("cu", at_least=0)) if given else None,
            fitted=region.text("shape", "ball", choices=("ball", "fitted")) == "fitted",
            region=_region(region, dictionary),
            state_weight=table.number("state_weight", 1.0, above=0),
            input_weight=table.number("input_weight", 1.0, above=0),
        )


def _rate(table: Table, dt: float) -> float | None:
    return dt / table.number("time_constant", at_least=dt / 20) if "time_constant" in table else None


def _region(table: Table, dictionary: Dictionary | None) -> OuterRegion | None:
    if not any(key in table for key in ("size", "Q", "s")):
        return None
    if dictionary is None:
        raise table.error("", "a size means nothing before the observables are known; list them in [dictionary]")
    if "shape" in table and ("Q" in table or "s" in table):
        raise table.error("shape", "Q and s give the shape already; remove it")
    size = dictionary.size
    Q = table.array("Q", (size, size)) if "Q" in table else -np.eye(size)
    if not np.allclose(Q, Q.T, rtol=1e-9, atol=0) or np.linalg.eigvalsh(Q)[-1] >= 0:
        raise table.error("Q", "expected a symmetric, negative definite matrix, such as -I for a ball")
    s = table.array("s", (size,)) if "s" in table else np.zeros(size)
    return OuterRegion((Q + Q.T) / 2, s, table.number("size", above=0))


@dataclass(frozen=True, eq=False)
class Sampling:
    """`count` states for the steady input and for each row of `basis` added to it; random inputs if None."""

    count: int
    noise: float
    seed: int
    basis: Array | None

    @classmethod
    def read(cls, problem: ProblemFile, method: str) -> "Sampling":
        table, m = problem.root.table("data"), len(problem.inputs)
        default = "basis" if method != "state" or "basis" in table else "random"
        basis = None
        if table.text("layout", default, choices=("random", "basis")) == "basis":
            basis = table.array("basis", (m, m)) if "basis" in table else _default_basis(problem)
            lengths = np.abs(basis).max(axis=0)
            if not lengths.all() or np.linalg.matrix_rank(basis / lengths) < m:
                raise table.error("basis", "these inputs are rank-deficient; give independent ones, one to a row")
        elif "basis" in table:
            raise table.error("basis", 'layout "random" has no use for it; remove one of the two')
        count = table.integer("samples", 6000, at_least=1, at_most=MAX_SAMPLES // (m + 1))
        return cls(count, table.number("noise", 0.0, at_least=0), table.integer("seed", 0), basis)


def _default_basis(problem: ProblemFile) -> Array:
    """The paper's unit vectors depend on the units; where the ranges count, each input's range stands in."""
    if not problem.enforce_ranges:
        return np.eye(len(problem.inputs))
    return np.diag([max(u.high - u.setpoint, u.low - u.setpoint, key=abs) for u in problem.inputs])
