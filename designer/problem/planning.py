"""The keys of `[design]` for predictive control, validated."""

from dataclasses import dataclass

import numpy as np

from safedmd.protocol.arrays import Array
from safedmd.protocol.files.planner import MAX_HORIZON
from safedmd.protocol.files.problem_file import ProblemFile
from safedmd.protocol.signals import names

MAX_SIGNALS = 24


@dataclass(frozen=True, eq=False)
class PlanSettings:
    """`horizon` is in samples, and None when it is to be found. `rate_limit` is per second, for every input."""

    horizon: int | None = None
    rate_limit: Array | None = None

    @classmethod
    def read(cls, file: ProblemFile) -> "PlanSettings":
        table, horizon, rates = file.root.table("design"), None, None
        if table.values.get("method") != "mpc":
            return cls()
        if not file.enforce_ranges:
            raise table.error("enforce_ranges", 'method "mpc" plans inside the ranges; remove this')
        if (count := len(file.states + file.inputs)) > MAX_SIGNALS:
            raise table.error("method", f'"mpc" takes {MAX_SIGNALS} states and inputs in all, not {count}; use "state"')
        if "horizon" in table:
            samples = table.number("horizon", above=0) / file.dt
            if not 1.5 <= samples < MAX_HORIZON + 0.5:
                limits = f"{2 * file.dt:g} to {MAX_HORIZON * file.dt:g} s"
                raise table.error("horizon", f"a plan has 2 to {MAX_HORIZON} samples; give {limits}, or leave it out")
            horizon = round(samples)
        limits_by_name = table.table("rate_limit").allow(*names(file.inputs))
        if len(limits_by_name):
            # An input that is left out may cross its range several times over in a sample.
            free = [10 * (u.high - u.low) / file.dt for u in file.inputs]
            given = zip(names(file.inputs), free, strict=True)
            rates = np.array([min(limits_by_name.number(name, most, above=0), most) for name, most in given])
        return cls(horizon, rates)
