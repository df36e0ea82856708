"""One file or one set of arrays, as it was logged: not yet split, checked against dt or resampled."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from safedmd.designer.data.logs.columns import Selection, TimeKind, time_unit_of, unit_of
from safedmd.designer.data.logs.guess import typical
from safedmd.designer.data.logs.options import SECONDS, LogOptions
from safedmd.protocol.arrays import Array, Indices, Mask
from safedmd.protocol.errors import InputError, excerpt

MAX_VALUES = 200_000_000  # rows times signals, over all logs: 1.6 GB as floats


@dataclass(frozen=True, eq=False)
class Trace:
    """Each array has T rows. `times` are in seconds, and `starts` marks the rows that open an episode.

    `clock` names the column of the times; without one they are only what the rows are taken to be.
    """

    source: str
    measurements: Array
    inputs: Array
    starts: Mask
    times: Array
    clock: str | None
    units: Mapping[str, str]


@dataclass(frozen=True, eq=False)
class Sheet:
    """The selected columns of a table. `dated` times came from date-times, and are in seconds already.

    `interruptions` are the rows that follow a line with no data in it, such as a comment.
    """

    header: Sequence[str]
    selection: Selection
    signals: Array
    times: Array | None
    dated: bool
    labels: Indices | None
    interruptions: Sequence[int] = ()

    def trace(self, source: str, options: LogOptions) -> Trace:
        if not len(self.signals):
            raise InputError(f"{source}: it has no rows of data; remove it, or export it again")
        for name, values in zip(options.signals, self.signals.T, strict=True):
            if len(values) > 1 and not np.isfinite(values).any():
                raise InputError(f"{source}: {name} has no number in any row; check its column")
        order = self._order()
        with np.errstate(all="ignore"):
            times, clock = self._seconds(order, source, options)
        starts = np.zeros(len(self.signals), dtype=bool)
        starts[0] = True
        if self.labels is not None:
            starts[1:] = np.diff(self.labels[order]) != 0
        if clock is None:  # only a clock could show that no sample is missing there
            starts[[row for row in self.interruptions if row < len(starts)]] = True
        measurements, inputs = np.hsplit(self.signals[order], [options.measured_count])
        units = [unit_of(self.header[position]) for position in self.selection.signals]
        stated = {name: unit for name, unit in zip(options.signals, units, strict=True) if unit}
        return Trace(source, measurements, inputs, starts, times, clock, stated)

    def _order(self) -> Indices | slice:
        """Episodes that take turns row by row, as parallel simulations write them, are put apart."""
        if self.labels is None or np.count_nonzero(np.diff(self.labels)) <= 0.9 * len(self.labels):
            return slice(None)
        return np.argsort(self.labels, kind="stable")

    def _seconds(self, order: Indices | slice, source: str, options: LogOptions) -> tuple[Array, str | None]:
        period = options.period or options.dt
        unmarked = period * np.arange(len(self.signals), dtype=float)
        if self.times is None or self.selection.time is None:
            return unmarked, None
        name, times = self.header[self.selection.time], self.times[order]
        unit = 1.0 if self.dated else _time_unit(name, options.time_unit, source)
        kind, step = self.selection.time_kind, typical(np.diff(times))
        if kind is TimeKind.PERIOD:
            times = typical(times) * np.arange(len(times), dtype=float)
        elif kind is TimeKind.COUNTER and unit == 1:  # it shows where rows are missing
            return times * (period / max(step, 1)), None
        elif kind is not TimeKind.TIME and abs(step * unit / period - 1) > 0.1:
            column = excerpt(name or self.selection.time + 1)
            raise InputError(
                f"{source}: the column {column} rises like a time, by {step:.4g} a row; "
                f"say `time = {column}` if it is one, or else `time = false`"
            )
        if options.period is not None:
            raise InputError(
                f"{source}: `period` is given, but {excerpt(name)} is a time column; "
                "remove `period`, or say `time = false`"
            )
        return times * unit, name


def check_size(values: int, source: str) -> None:
    if values > MAX_VALUES:
        raise InputError(f"{source}: more than the limit of {MAX_VALUES:,} values; use fewer or shorter logs")


def _time_unit(name: str, given: str | None, source: str) -> float:
    stated = time_unit_of(name)
    if stated and given and stated != given:
        raise InputError(f"{source}: {excerpt(name)} is in {stated}, but `time_unit` says {given}; mend one")
    return SECONDS[stated or given or "s"]
