"""Finding a problem's signals, the time and the episode among the names that people give to columns."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache

from safedmd.designer.data.logs.options import Column, LogOptions
from safedmd.protocol.errors import InputError, excerpt, suggest

_UNIT = re.compile(r"(.+?) ?(?:\(([^()]*)\)|\[([^\[\]]*)\])")
_TIME_UNITS = {
    "s": "s|secs?|seconds?",
    "ms": "ms|msecs?|millis|milliseconds?",
    "us": "us|μs|usecs?|micros|microseconds?",
    "ns": "ns|nsecs?|nanos|nanoseconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
}
_TIME = re.compile(
    r"(?:t|tout|(?:sim|date|elapsed|wall|unix|sample)? ?time(?: ?stamps?|s)?|stamp|elapsed|clock|zeit|temps)"
    rf"(?:[ /](?:in )?(?:{'|'.join(_TIME_UNITS.values())}))?|(?:milli|micro|nano)?seconds|millis|micros"
)
_EPISODE = re.compile(r"(?:episode|run|trial|trajectory|experiment)(?: (?:id|index|no|number))?")


class TimeKind(Enum):
    """What a column tells of the time, the most telling first."""

    TIME = auto()
    RAMP = auto()  # it rises steadily, but nothing says that it is a time
    PERIOD = auto()  # it holds the time between rows
    COUNTER = auto()  # it numbers the rows


@dataclass(frozen=True)
class Selection:
    """Positions in a header."""

    signals: tuple[int, ...]
    time: int | None
    episode: int | None
    time_kind: TimeKind = TimeKind.TIME


def select(header: Sequence[str], options: LogOptions, source: str) -> Selection:
    taken: dict[int, str] = {}

    def take(role: str, column: Column, key: str) -> int:
        position = _only_match(header, column, source, key)
        if position in taken:
            raise InputError(
                f"{source}: the column {excerpt(header[position])} would be both {taken[position]} and "
                f"{role}; give each a column of its own"
            )
        taken[position] = role
        return position

    def look_for(pattern: re.Pattern[str]) -> int | None:
        found = (i for i, name in enumerate(header) if pattern.fullmatch(bare(name)) and i not in taken)
        return next(found, None)

    signals = tuple(take(name, column, f"columns = {{ {name} = ... }}") for name, column in options.signals.items())
    time = None if isinstance(options.time, bool) else take("the time", options.time, "time")
    episode = None if isinstance(options.episode, bool) else take("the episode", options.episode, "episode")
    if options.episode is True:
        episode = look_for(_EPISODE)
    if options.time is True:
        time = look_for(_TIME)
    return Selection(signals, time, episode)


def matches(header: Sequence[str], column: Column) -> list[int]:
    """The positions that fit `column` best: exactly, then in any case and spacing, then without a unit."""
    if isinstance(column, int):
        return [column - 1] if column <= len(header) else []
    folded = fold(column)
    for spelling, wanted in (
        (str.strip, column.strip()),
        (fold, folded),
        (_unitless, folded),
        (bare, folded),
    ):
        if found := [i for i, name in enumerate(header) if spelling(name) == wanted]:
            return found
    return []


def unit_of(name: str) -> str:
    """The `rad` of `theta (rad)` or `theta [rad]`."""
    return _split_unit(name)[1]


def time_unit_of(name: str) -> str | None:
    """The unit that a time column's name states, as in `time (ms)` or `t_ms`."""
    word = re.split("[ /]", fold(unit_of(name) or name))[-1]
    return next((unit for unit, words in _TIME_UNITS.items() if re.fullmatch(words, word)), None)


def _only_match(header: Sequence[str], column: Column, source: str, key: str) -> int:
    found = matches(header, column)
    if len(found) == 1:
        return found[0]
    if found:
        rivals = " and ".join(f"{excerpt(header[i])} (number {i + 1})" for i in found[:4])
        raise InputError(
            f"{source}: {excerpt(column)} could be the columns {rivals}; rename one, or choose with `{key}`"
        )
    if isinstance(column, int):
        raise InputError(f"{source}: there is no column {column}, only {len(header)}; mend `{key}`")
    known = [name[:80] for name in header if name]
    mend = suggest(column, known) if known else "it has no columns at all"
    raise InputError(f"{source}: no column is named {excerpt(column)}; {mend} (with `{key}`)")


@lru_cache(maxsize=4096)
def fold(name: str) -> str:
    """A leading apostrophe is how a CSV file keeps a spreadsheet from taking a name for a formula."""
    return " ".join(unicodedata.normalize("NFKC", name).lstrip("'").casefold().replace("_", " ").split())


def _split_unit(name: str) -> tuple[str, str]:
    match = _UNIT.fullmatch(name.strip()[:200])
    if match is None or (unit := (match[2] or match[3] or "").strip()).isdigit():  # x[0] has no unit
        return name, ""
    return match[1], unit


def _unitless(name: str) -> str:
    return fold(_split_unit(name)[0])


def bare(name: str) -> str:
    """A name without its unit, and without the structs that hold it, as `log.` in `log.theta`."""
    return fold(re.split(r"\.(?=[^\W\d])", _split_unit(name)[0])[-1])
