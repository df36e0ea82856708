"""Numbers and times as people and programs write them in a table's cells."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from safedmd.protocol.arrays import Array
from safedmd.protocol.errors import excerpt

_MISSING = re.compile(
    r"|-+|\?|na|n/a|#n/a|<na>|nat|null|none|missing|#[\w/]+[!?]|[+-]?(?:nan(?:\(\w*\))?|inf|infinity|1[.,]#\w+)",
    re.I,
)
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|(?P<grouped>[1-9]\d{{0,2}}(?:[{other} '’\xa0\u202f]\d{{3}})+))(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_TRUTHS = {"true": 1.0, "false": 0.0}
_TIME_OF_DAY = re.compile(r"(?:.*[ T_])?(?:(\d+):)?(\d\d?):(\d\d(?:[.,]\d+)?) ?([ap]m)?", re.I)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


class BadCell(Exception):
    """The cell at `row` cannot be read; `reason` says why and what to do."""

    def __init__(self, row: int, cell: str, reason: str) -> None:
        super().__init__(f"{excerpt(cell)} {reason}")
        self.row = row


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell.strip()) is not None


def is_number(cell: str) -> bool:
    text = _tidy(cell)
    return text.lower() in _TRUTHS or any(pattern.fullmatch(text) for pattern in _NUMBER.values())


def is_date(cell: str) -> bool:
    return bool(_ISO_DATE.match(cell.strip()) or _TIME_OF_DAY.fullmatch(cell.strip()[:100]))


class NumberReader:
    """Reads one file's numbers. Unless it is given, the decimal mark is that of the first clear number."""

    def __init__(self, decimal: str | None, usual: str | None) -> None:
        """`usual` is the mark to take where no number shows it, if the file's kind has one."""
        self.mark = self.given = decimal
        self.usual = usual

    def learn(self, columns: Iterable[Sequence[str]]) -> None:
        if self.mark is not None:
            return
        marked = (_tidy(cell) for cells in columns for cell in cells if "." in cell or "," in cell)
        fallback = None
        for text in marked:
            fitting = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
            if len(fitting) == 1:
                self.mark = fitting[0]
                return
            if fitting:
                fallback = self.usual
        self.mark = fallback  # once 1.234 has been read one way, later rows must not change it

    def read(self, cells: Sequence[str]) -> Array:
        """NaN where a value is missing. Python's `float` rounds correctly, so no digit is lost."""
        mark = self.mark or self.usual
        text = "".join(cells)
        if "_" not in text and (mark == "." or "." not in text):
            plain = [cell.replace(",", ".") for cell in cells] if mark == "," else cells
            try:
                return np.array([float(cell or "nan") for cell in plain])
            except ValueError:
                pass
        return np.array([self._read_one(row, cell) for row, cell in enumerate(cells)])

    def _read_one(self, row: int, cell: str) -> float:
        text, mark = _tidy(cell), self.mark or self.usual or "."
        other = "," if mark == "." else "."
        if match := _NUMBER[mark].fullmatch(text):
            # In 1.234 the point groups thousands only on the user's word; in 1.234,5 it can do nothing else.
            unsure = other in text and mark not in text
            if not self.given and (unsure or (mark in text and not (self.mark or self.usual))):
                raise BadCell(row, cell, 'may have a decimal or a thousands mark; say `decimal = ","` or `"."`')
            if match["grouped"]:
                text = text.replace(match["grouped"], re.sub(r"\D", "", match["grouped"]), 1)
            return float(text.replace(",", "."))
        if text.lower() in _TRUTHS or is_missing(text):
            return _TRUTHS.get(text.lower(), math.nan)
        if _NUMBER[other].fullmatch(text):
            raise BadCell(row, cell, f"does not have the file's decimal mark {mark!r}; use one mark throughout")
        raise BadCell(row, cell, "is not a number; mend it, or empty the cell to split the episode there")


def read_dates(cells: Sequence[str]) -> Array:
    """Seconds since 1970 for ISO 8601. Other forms give the time of day, so 01/02/2024 needs no guess."""
    if not any(_ISO_DATE.match(cell.strip()) for cell in cells):
        return np.array([_time_of_day(row, cell) for row, cell in enumerate(cells)])
    import pandas as pd  # slow to import, and most logs have no dates

    texts = [cell.strip().replace(",", ".") for cell in cells]
    dates = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
    for row in np.flatnonzero(dates.isna()).tolist():
        if not is_missing(texts[row]):
            raise BadCell(row, cells[row], "is not a date and time like 2024-01-31 12:00:00.250; mend it")
    return np.asarray((dates.tz_localize(None).to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s"))


def _time_of_day(row: int, cell: str) -> float:
    match = _TIME_OF_DAY.fullmatch(cell.strip()[:100])
    if match is None:
        if is_missing(cell):
            return math.nan
        raise BadCell(row, cell, "is not a time like 12:00:00.250; mend it")
    hours, minutes, seconds = int(match[1] or 0), int(match[2]), float(match[3].replace(",", "."))
    if match[1] is None and match[3].isdigit():  # 12:30 is a time of day, but 12:30.5 is a stopwatch's
        hours, minutes, seconds = minutes, int(seconds), 0.0
    if match[4]:
        hours = hours % 12 + (12 if match[4].lower() == "pm" else 0)
    return 3600 * hours + 60 * minutes + seconds


def _tidy(cell: str) -> str:
    return cell.strip().replace("−", "-")
