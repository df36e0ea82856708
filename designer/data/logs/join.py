"""Signals in separate files, or at separate rates, brought together on the clock of the slowest state."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import PurePath

import numpy as np

from safedmd.designer.data.logs.columns import missing_column
from safedmd.designer.data.logs.guess import typical
from safedmd.designer.data.logs.options import LogOptions
from safedmd.designer.data.logs.resample import held_means, sampled_at
from safedmd.designer.data.logs.trace import Trace
from safedmd.protocol.errors import InputError

_RUN_MARKS: tuple[Callable[[PurePath], object], ...] = (
    lambda path: path,
    lambda path: path.parent,
    lambda path: tuple(re.findall(r"\d+", path.stem)),
    lambda path: re.split(r"[-_. ]", path.stem)[0],
    lambda path: re.split(r"[-_. ]", path.stem)[-1],
    lambda path: re.sub(r"[-_. ][^-_. ]*$", "", path.stem),
)


def has_all(traces: Sequence[Trace], options: LogOptions) -> bool:
    return {name for trace in traces for name in trace.signals} == options.signals.keys()


def join(parts: Sequence[Trace], options: LogOptions) -> Iterator[Trace]:
    """A trace with every signal for each run. Runs whose times overlap are told apart by their files' names."""
    for name in options.signals:
        if not any(name in part.signals for part in parts):
            raise missing_column(name, options, parts[0].header, parts[0].source)
    if len(parts) == 1:
        yield _without_empty_cells(parts[0], options)
        return
    for part in parts:
        if part.clock is None:
            lacking = next(name for name in options.signals if name not in part.signals)
            error = missing_column(lacking, options, part.header, part.source)
            raise InputError(f"{error}; to join it with the other logs, it needs a time column")
    rivals = _rivals(parts, options)
    if rivals is None:
        yield _merge(parts, options)
        return
    for mark in _RUN_MARKS:
        runs: dict[object, list[Trace]] = {}
        for part in parts:
            runs.setdefault(mark(PurePath(part.file)), []).append(part)
        if len(runs) > 1 and all(has_all(run, options) for run in runs.values()):
            for run in runs.values():
                yield from join(run, options)
            return
    name, first, second = rivals
    raise InputError(
        f"{first.source} and {second.source} both have {name} at the same times, and not every other signal; "
        f'give each run a folder with all its files, or choose with `columns = {{ {name} = "file:column" }}`'
    )


def _rivals(parts: Sequence[Trace], options: LogOptions) -> tuple[str, Trace, Trace] | None:
    for name in options.signals:
        for first, second in pairwise(_holding(parts, name)):
            if np.nanmax(first.times) >= np.nanmin(second.times):
                return name, first, second
    return None


def _holding(parts: Sequence[Trace], name: str) -> list[Trace]:
    return sorted((part for part in parts if name in part.signals), key=lambda part: np.nanmin(part.times))


def _without_empty_cells(trace: Trace, options: LogOptions) -> Trace:
    """Where each row has only the signals that were new at its time, an empty cell is no lost reading."""
    present = np.isfinite(np.array(list(trace.signals.values())))
    if trace.clock is None or len(trace.times) < 20 or trace.starts[1:].any() or (np.diff(trace.times) < 0).any():
        return trace
    is_lone = (present[:, 1:] & present[:, :-1]).sum(axis=1) < 0.1 * present.sum(axis=1)
    if not is_lone.any() and present.all(axis=0).sum() >= 0.1 * present.sum(axis=1).min():
        return trace
    parts = [
        replace(trace, signals={name: values[rows]}, times=trace.times[rows], starts=trace.starts[rows])
        for (name, values), rows in zip(trace.signals.items(), present, strict=True)
    ]
    return _merge(parts, options)


def _merge(parts: Sequence[Trace], options: LogOptions) -> Trace:
    units = {name: unit for part in parts for name, unit in part.units.items()}
    if all(np.array_equal(part.times, parts[0].times, equal_nan=True) for part in parts):
        signals = {name: values for part in parts for name, values in part.signals.items()}
        return replace(parts[0], signals=signals, starts=np.any([part.starts for part in parts], axis=0), units=units)
    series = {name: _series(_holding(parts, name), name) for name in options.signals}
    periods = {name: typical(np.diff(one.times)) for name, one in series.items()}
    states = list(options.signals)[: options.measured_count]
    slowest = next(name for name in states if periods[name] >= 0.95 * max(periods[state] for state in states))
    base = series[slowest]
    signals = {
        name: (sampled_at if name in states else held_means)(base.times, one.times, one.signals[name])
        for name, one in series.items()
    } | dict(base.signals)
    known = np.flatnonzero(np.isfinite(np.array(list(signals.values()))).all(axis=0))
    if not len(known):
        spans = "; ".join(f"{name} from {one.times[0]:.12g} to {one.times[-1]:.12g} s" for name, one in series.items())
        raise InputError(f"{base.source}: the signals share no time ({spans}); log them on one clock, in one unit")
    rows = slice(known[0], known[-1] + 2)
    rates = ", ".join(f"{name} every {period:.3g} s" for name, period in periods.items())
    return replace(
        base,
        signals={name: values[rows] for name, values in signals.items()},
        times=base.times[rows],
        starts=base.starts[rows],
        units=units,
        note=f"Joined by time, on the clock of {slowest}: {rates}. Each input is taken to hold until its next value.",
    )


def _series(parts: Sequence[Trace], name: str) -> Trace:
    """One signal, from parts that follow each other. A column that is shorter than its table ends in empty cells."""
    times, values, starts = (
        np.concatenate(arrays) for arrays in zip(*((p.times, p.signals[name], p.starts) for p in parts), strict=True)
    )
    rows = np.isfinite(times)
    rows[np.flatnonzero(np.isfinite(values))[-1:].sum() + 1 :] = False
    if rows.sum() < 2 or (np.diff(times[rows]) < 0).any():
        fault = "has fewer than two samples" if rows.sum() < 2 else "has times that go back"
        raise InputError(
            f"{parts[0].source}: {name} {fault}, so it cannot be joined with the other signals; "
            "give each run files of its own, with rising times"
        )
    return replace(parts[0], signals={name: values[rows]}, times=times[rows], starts=starts[rows])
