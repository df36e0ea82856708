"""Following a schedule of references, sample by sample. It is compiled."""

import ctypes

import numpy as np

from safedmd.protocol.arrays import Array
from safedmd.protocol.expressions.jit import c_address, compile_native, entry_point
from safedmd.protocol.native import copy, doubles, shared, viewer
from safedmd.runtime.loop.references import Schedule


@shared
class _Rows(ctypes.Structure):
    starts: int  # the address of each row's first sample, and then of infinity
    values: int
    width: int
    target: int
    next: int


_as_rows = viewer(_Rows)


def _advance(address: int, sample: int) -> int:
    own = _as_rows(address)
    while doubles(own.starts)[own.next] <= sample:
        copy(own.target, own.values + 8 * own.width * own.next, own.width)
        own.next += 1
    return 0


class Timetable:
    """Writes each row into `target` when it is due. Compiled code calls `function` with `argument` and a sample."""

    def __init__(self, schedule: Schedule, dt: float, target: Array) -> None:
        with np.errstate(over="ignore"):
            self._starts = np.append(schedule.times / dt - 1e-6, np.inf)
        self._values = np.ascontiguousarray(schedule.values, dtype=float)
        self._rows = _Rows(self._starts.ctypes.data, self._values.ctypes.data, len(target), target.ctypes.data)
        compiled = compile_native(_advance, "int64(int64, int64)")
        self.function, self.argument = c_address(compiled), ctypes.addressof(self._rows)
        self._call = entry_point(compiled)

    def advance(self, sample: int) -> None:
        self._call(self.argument, sample)

    def reset(self) -> None:
        self._rows.next = 0
