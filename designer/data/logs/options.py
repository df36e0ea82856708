"""The keys of `[data]` that say how to read logs."""

from collections.abc import Mapping
from dataclasses import dataclass

from safedmd.protocol.files.problem_file import ProblemFile
from safedmd.protocol.files.tables import Table
from safedmd.protocol.signals import measured, names

LOG_KEYS = ("files", "columns", "time", "time_unit", "period", "episode", "skip", "encoding", "decimal")
SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}

Column = str | int  # a name, or a position counted from 1


@dataclass(frozen=True)
class LogOptions:
    """`signals` maps the measured states, then the inputs, to their columns.

    `time` and `episode` are a column, True to look for one, or False to go without.
    """

    signals: Mapping[str, Column]
    measured_count: int
    dt: float
    time: Column | bool
    episode: Column | bool
    time_unit: str | None
    period: float | None
    skip: float
    encoding: str | None
    decimal: str | None

    @classmethod
    def read(cls, table: Table, problem: ProblemFile) -> "LogOptions":
        states = names(measured(problem.states))
        signals = states + names(problem.inputs)
        columns = table.table("columns")
        for name in columns:
            if name in names(problem.states) and name not in states:
                raise columns.error(name, "it is under [derivatives], so no column is read; remove one entry")
        columns.allow(*signals)
        time = _optional_column(table, "time")
        if "period" in table and not isinstance(time, bool):
            raise table.error("period", "it is for logs without a time column; remove `period` or `time`")
        return cls(
            signals={name: _column(columns, name) if name in columns else name for name in signals},
            measured_count=len(states),
            dt=problem.dt,
            time=time,
            episode=_optional_column(table, "episode"),
            time_unit=table.text("time_unit", choices=tuple(SECONDS)) if "time_unit" in table else None,
            period=table.number("period", above=0) if "period" in table else None,
            skip=table.number("skip", 0.0, at_least=0),
            encoding=_encoding(table) if "encoding" in table else None,
            decimal=table.text("decimal", choices=(".", ",")) if "decimal" in table else None,
        )


def _column(table: Table, key: str) -> Column:
    return table.text(key) if isinstance(table.values[key], str) else table.integer(key, at_least=1)


def _optional_column(table: Table, key: str) -> Column | bool:
    if key not in table:
        return True
    return False if table.values[key] is False else _column(table, key)


def _encoding(table: Table) -> str:
    name = table.text("encoding")
    try:
        b"0,1\n".decode(name, "backslashreplace")
    except (LookupError, ValueError):
        raise table.error("encoding", 'not a known encoding; try "utf-8", "cp1252" or "shift_jis"') from None
    return name
