"""Reading CSV, TSV and their kin, a block of rows at a time."""

import contextlib
import csv
import io
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import BinaryIO

import numpy as np

from safedmd.designer.data.logs.cells import BadCell, NumberReader, is_date, is_missing, is_number, read_dates
from safedmd.designer.data.logs.columns import Selection, fold, select
from safedmd.designer.data.logs.guess import guess_time
from safedmd.designer.data.logs.layout import COMMENT_SIGNS, HEAD_BYTES, SPACES, Layout, find_layout
from safedmd.designer.data.logs.options import LogOptions
from safedmd.designer.data.logs.trace import Sheet, check_size
from safedmd.protocol.arrays import Array, Indices
from safedmd.protocol.errors import InputError, excerpt

_BLOCK_CELLS = 32_768
_PEEKED = 200

Row = list[str]


def read_text_log(file: BinaryIO, source: str, options: LogOptions, advance: Callable[[int], None]) -> Sheet:
    """`advance` is told how many bytes have been read."""
    layout = find_layout(file.read(HEAD_BYTES), options, source)
    reader = _SheetReader(layout, select(layout.header, options, source), options, source)
    file.seek(0)
    with io.TextIOWrapper(file, layout.encoding, "backslashreplace") as text:
        for rows, lines in _blocks(text, layout, source):
            reader.add(rows, lines)
            check_size(reader.count * len(options.signals), source)
            advance(file.tell())
    return reader.sheet()


def _blocks(text: Iterator[str], layout: Layout, source: str) -> Iterator[tuple[list[Row], Sequence[int]]]:
    """Rows of cells, with the number of each one's line."""
    size = max(_BLOCK_CELLS // len(layout.header), 1)
    line = layout.lines_before + 1
    body = islice(text, layout.lines_before, None)
    if layout.delimiter == SPACES:
        while rows := [row.split() for row in islice(body, size)]:
            yield rows, range(line, line := line + len(rows))
        return
    reader = csv.reader(body, delimiter=layout.delimiter, skipinitialspace=True, strict=True)
    while True:
        rows, lines = [], []
        try:
            for row in islice(reader, size):
                rows.append(row)
                lines.append(line)
                line = layout.lines_before + reader.line_num + 1
                if line > lines[-1] + 1:  # a cell of several lines, or rows swallowed between stray quotes
                    rows.append([COMMENT_SIGNS[0]])
                    lines.append(line)
        except csv.Error as error:
            raise InputError(f"{source}: line {line}: {error}; look for a stray quote there") from None
        if not rows:
            return
        yield rows, lines


def _peek(rows: list[Row], position: int) -> tuple[Array, bool] | None:
    cells = [row[position] for row in rows[:_PEEKED] if len(row) > position]
    dates, numbers = list(filter(is_date, cells)), list(filter(is_number, cells))
    if 2 * max(len(dates), len(numbers)) <= len(cells):
        return None
    reader = NumberReader(None, ".")
    reader.learn([numbers])
    try:
        return (read_dates(dates), True) if len(dates) > len(numbers) else (reader.read(numbers), False)
    except BadCell:
        return None


class _SheetReader:
    def __init__(self, layout: Layout, selection: Selection, options: LogOptions, source: str) -> None:
        self.header, self.selection, self.source = layout.header, selection, source
        self.numbers = NumberReader(options.decimal, None if layout.delimiter == ";" else ".")
        self.signals: list[Array] = [np.empty((0, len(selection.signals)))]
        self.times: list[Array] = []
        self.labels: list[Indices] = []
        self.codes: dict[str, int] = {}
        self.interruptions: list[int] = []
        self.dated: bool | None = None
        self.seeks_time = options.time is True and selection.time is None
        has_comments = fold(self.header[-1]) in ("comment", "comments", "note", "notes")
        is_read = len(self.header) - 1 in (*selection.signals, selection.time, selection.episode)
        self.fewest_cells = len(self.header) - (has_comments and not is_read)  # as LabVIEW writes them
        self.count = 0

    def add(self, rows: list[Row], lines: Sequence[int]) -> None:
        """Most blocks are nothing but numbers; only the others are gone through row by row."""
        if self.seeks_time:
            self.seeks_time = False
            self.selection = guess_time(self.header, self.selection, lambda position: _peek(rows, position))
        if self._is_regular(rows):
            with contextlib.suppress(InputError):  # a remark, perhaps
                signals, times = self._convert(rows, lines)
                if not np.isnan(signals).all(axis=1).any():
                    self._append(rows, signals, times)
                    return
        rows, lines = self._data_rows(rows, lines)
        if rows:
            self._append(rows, *self._convert(rows, lines))

    def sheet(self) -> Sheet:
        times = np.concatenate(self.times) if self.times else None
        labels = np.concatenate(self.labels) if self.labels else None
        signals = np.concatenate(self.signals)
        return Sheet(self.header, self.selection, signals, times, bool(self.dated), labels, self.interruptions)

    def _is_regular(self, rows: list[Row]) -> bool:
        width, lengths = len(self.header), set(map(len, rows))
        if lengths not in ({width}, {self.fewest_cells}) and (lengths != {width + 1} or any(row[-1] for row in rows)):
            return False
        firsts = "".join([row[0] for row in rows])
        return not any(sign in firsts for sign in COMMENT_SIGNS)

    def _data_rows(self, rows: list[Row], lines: Sequence[int]) -> tuple[list[Row], list[int]]:
        width = len(self.header)
        kept: list[Row] = []
        kept_lines = []
        for row, line in zip(rows, lines, strict=True):
            if len(row) <= 1 and not "".join(row).strip():
                continue
            if self._is_remark(row):
                self.interruptions.append(self.count + len(kept))
                continue
            is_first = not self.count and not kept
            if "".join(row[width:]).strip() or (is_first and len(row) < self.fewest_cells):
                raise InputError(
                    f"{self.source}: line {line}: it has {len(row)} cells, but the header has {width}; "
                    "give each column one cell, and put numbers with a comma in quotes"
                )
            # In a row that is cut short, there is no telling which cell is missing.
            kept.append([*row, ""] if len(row) >= self.fewest_cells else [""] * width)
            kept_lines.append(line)
        return kept, kept_lines

    def _is_remark(self, row: Row) -> bool:
        """A comment, a footer, a row of bare delimiters, or the header again where logs were joined."""
        first = row[0].strip().lstrip("\ufeff")
        is_label = self.selection.episode == 0 and len(row) == len(self.header)  # as in "#1"
        if first.startswith(COMMENT_SIGNS) and not is_missing(first) and not is_label:
            return True
        if len(row) < self.fewest_cells:
            return not (is_number(first) or is_date(first))
        cells = [row[position].strip().lstrip("\ufeff") for position in self.selection.signals]
        if any(cells):
            names = (self.header[position] for position in self.selection.signals)
            return all(cell and cell in name and not is_number(cell) for cell, name in zip(cells, names, strict=True))
        return not "".join(row).strip()

    def _convert(self, rows: list[Row], lines: Sequence[int]) -> tuple[Array, Array | None]:
        def read(position: int, reader: Callable[[Sequence[str]], Array]) -> Array:
            try:
                return reader(columns[position])
            except BadCell as error:
                place = f"line {lines[error.row]}, column {excerpt(self.header[position])}"
                raise InputError(f"{self.source}: {place}: {error}") from None

        time = self.selection.time
        positions = self.selection.signals + (() if time is None else (time,))
        columns = {position: [row[position] for row in rows] for position in positions}
        self.numbers.learn(columns.values())
        signals = np.column_stack([read(position, self.numbers.read) for position in self.selection.signals])
        return signals, None if time is None else read(time, self._read_times)

    def _read_times(self, cells: Sequence[str]) -> Array:
        if self.dated is None:
            self.dated = next((is_date(cell) for cell in cells if is_date(cell) or is_number(cell)), None)
        return read_dates(cells) if self.dated else self.numbers.read(cells)

    def _append(self, rows: list[Row], signals: Array, times: Array | None) -> None:
        self.count += len(rows)
        self.signals.append(signals)
        if times is not None:
            self.times.append(times)
        if (position := self.selection.episode) is not None:
            codes = [self.codes.setdefault(row[position].strip(), len(self.codes)) for row in rows]
            self.labels.append(np.array(codes, dtype=np.intp))
