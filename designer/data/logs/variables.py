"""Named arrays as a table: the variables of a binary file, or the columns of a data frame."""

import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safedmd.designer.data.logs.cells import BadCell, is_date, read_dates
from safedmd.designer.data.logs.columns import TimeKind, select, select_parts
from safedmd.designer.data.logs.guess import guess_time, stated_period
from safedmd.designer.data.logs.options import LogOptions
from safedmd.designer.data.logs.trace import Sheet, Trace
from safedmd.protocol.arrays import Array, Indices
from safedmd.protocol.errors import InputError, excerpt

_PEEKED = 1000

Variables = list[tuple[str, Any]]


def read_variables(variables: Variables, options: LogOptions, source: str) -> list[Trace]:
    """A trace for each clock that the signals have."""
    parts = select_parts([name for name, _ in variables], options, source, nested=True)
    return [_sheet(variables, part, source).trace(source, part) for part in parts]


def frame_variables(frame: Any) -> Variables:
    if hasattr(frame, "items"):
        variables = [(str(name), values) for name, values in frame.items()]
    else:
        variables = [(str(name), frame[name]) for name in frame.columns]
    index: Any = getattr(frame, "index", None)
    for number in range(getattr(index, "nlevels", 0)):
        level = index.get_level_values(number)
        name = str(level.name or ("time" if level.dtype.kind in "mMf" else f"index {number}"))
        tells_nothing = level.name is None and getattr(level, "step", None) == 1  # the default numbering
        if name not in dict(variables) and not tells_nothing:
            variables.append((name, level))
    return variables


def _sheet(variables: Variables, options: LogOptions, source: str) -> Sheet:
    header = [name for name, _ in variables]
    selection = select(header, options, source)

    def place(position: int) -> str:
        return f"{source}: {excerpt(header[position])}"

    def column(position: int, rows: int | None, may_lack_last: bool = False) -> NDArray[Any]:
        values = _vector(variables[position][1], place(position))
        if rows is not None and len(values) not in (rows, rows - may_lack_last):
            expected = f"{rows} or {rows - 1}" if may_lack_last else rows
            raise InputError(f"{place(position)} has {len(values)} values; {rows} samples need {expected}")
        return values

    def peek(position: int) -> tuple[Array, bool] | None:
        try:
            values = column(position, None)
            return as_times(values[:_PEEKED], place(position)) if len(values) in (1, rows) else None
        except InputError:
            return None

    rows = len(column(selection.signals[0], None))
    signals = np.full((rows, len(selection.signals)), np.nan)
    for index, position in enumerate(selection.signals):
        values = as_numbers(column(position, rows, index >= options.measured_count), place(position))
        signals[: len(values), index] = values
    if options.time is True and selection.time is None:
        selection = guess_time(header, selection, peek)
    times, dated = None, False
    if selection.time is not None:
        count = None if selection.time_kind is TimeKind.PERIOD else rows
        times, dated = as_times(column(selection.time, count), place(selection.time))
        times = np.resize(times, rows)  # a period may be a single number
    labels = None
    # A variable `run = 3` describes the whole file.
    if selection.episode is not None and np.size(variables[selection.episode][1]) != 1:
        labels = _labels(column(selection.episode, rows))
    numbers = (f"{name} = {value}" for name, value in variables if _is_one_number(value))
    return Sheet(header, selection, signals, times, dated, labels, stated=stated_period(numbers))


def _is_one_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number) or (isinstance(value, np.ndarray) and value.shape == ())


def as_array(values: Any, where: str) -> NDArray[Any]:
    """Masked values, and a data frame's missing ones, become NaN."""
    try:
        if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "biuf":
            return np.where(np.ma.getmaskarray(values), np.nan, values.data)
        if getattr(getattr(values, "dtype", None), "tz", None) is not None:
            return np.asarray(values, dtype="datetime64[ns]")
        array = np.asarray(values)
        if array.dtype == object and hasattr(values, "isna"):
            return np.where(np.asarray(values.isna()), np.array(np.nan, dtype=object), array)
    except (TypeError, ValueError):
        raise InputError(f"{where} is no array: its rows differ in length, or are not numbers") from None
    return array


def as_numbers(values: NDArray[Any], where: str) -> Array:
    if values.dtype.kind in "biufOUT":
        try:
            return values.astype(np.float64)
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(f"{where} must hold real numbers ({str(error)[:100]})") from None
    raise InputError(f"{where} must hold real numbers, not {values.dtype}")


def as_times(values: NDArray[Any], where: str) -> tuple[Array, bool]:
    """The times, and whether they were dates or durations and so are in seconds."""
    if values.dtype.kind in "mM" and len(values):
        origin = np.datetime64(0, "s") if values.dtype.kind == "M" else np.timedelta64(0, "s")
        return (values - origin) / np.timedelta64(1, "s"), True
    if values.dtype.kind in "OUT" and any(is_date(str(value)) for value in values[:100]):
        if isinstance(values[0], datetime.timedelta):
            return as_times(values.astype("timedelta64[us]"), where)
        try:
            return read_dates([str(value) for value in values]), True
        except BadCell as error:
            raise InputError(f"{where}, row {error.row}: {error}") from None
    return as_numbers(values, where), False


def _vector(values: Any, where: str) -> NDArray[Any]:
    array = as_array(values, where)
    if sum(size != 1 for size in array.shape) > 1:
        raise InputError(f"{where} has the shape {array.shape}; give one value for each sample")
    return array.reshape(-1)


def _labels(values: NDArray[Any]) -> Indices:
    return np.unique(values.astype(str) if values.dtype == object else values, return_inverse=True)[1]
