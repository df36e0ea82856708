"""One file or one set of arrays, as it was logged: not yet split, checked against dt or resampled."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from safedmd.designer.logs.columns import Selection, time_unit_of, unit_of
from safedmd.designer.logs.options import SECONDS, LogOptions
from safedmd.protocol.arrays import Array, Indices, Mask
from safedmd.protocol.errors import InputError, excerpt

MAX_VALUES = 200_000_000  # rows times signals, over all logs: 1.6 GB as floats


@dataclass(frozen=True, eq=False)
class Trace:
    """Each array has T rows. `times` are in seconds, and `starts` marks the rows that open an episode.

    `clock` names the origin of the times, for messages.
    """

    source: str
    measurements: Array
    inputs: Array
    starts: Mask
    times: Array | None
    clock: str
    units: Mapping[str, str] = field(default_factory=dict)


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
        times, clock = self._seconds(source, options)
        starts = np.zeros(len(self.signals), dtype=bool)
        starts[0] = True
        if self.labels is not None:
            starts[1:] = np.diff(self.labels[order]) != 0
        if times is None:  # only a clock could show that no sample is missing there
            starts[[row for row in self.interruptions if row < len(starts)]] = True
        measurements, inputs = np.hsplit(self.signals[order], [options.measured_count])
        units = [unit_of(self.header[position]) for position in self.selection.signals]
        stated = {name: unit for name, unit in zip(options.signals, units, strict=True) if unit}
        return Trace(
            source, measurements, inputs, starts, None if times is None else times[order], clock, stated
        )

    def _order(self) -> Indices | slice:
        """Episodes that take turns row by row, as parallel simulations write them, are put apart."""
        if self.labels is None or np.count_nonzero(np.diff(self.labels)) <= 0.9 * len(self.labels):
            return slice(None)
        return np.argsort(self.labels, kind="stable")

    def _seconds(self, source: str, options: LogOptions) -> tuple[Array | None, str]:
        if self.times is None or self.selection.time is None:
            return None, ""
        name = self.header[self.selection.time]
        if self.selection.guessed and not self.dated:
            if _is_clock(self.times):
                raise InputError(
                    f"{source}: the first column, {excerpt(name)}, rises like a time; "
                    f"say `time = {excerpt(name or 1)}` if it is one, or else `time = false`"
                )
            return None, ""
        if options.period is not None:
            raise InputError(
                f"{source}: `period` is given, but {excerpt(name)} is a time column; "
                "remove `period`, or say `time = false`"
            )
        unit = "s" if self.dated else options.time_unit or time_unit_of(name) or "s"
        return self.times * SECONDS[unit], f"the column {excerpt(name)}"


def check_size(values: int, source: str) -> None:
    if values > MAX_VALUES:
        raise InputError(f"{source}: more than the limit of {MAX_VALUES:,} values; use fewer or shorter logs")


def _is_clock(values: Array) -> bool:
    """Whether nearly every step is alike and upward, in a column that does not just number the rows."""
    steps = np.diff(values[np.isfinite(values)])
    if len(steps) < 2:
        return False
    typical = float(np.median(steps))
    return typical > 0 and typical != 1 and bool(np.mean(np.abs(steps - typical) < typical / 2) > 0.8)
