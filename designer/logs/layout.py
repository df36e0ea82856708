"""How a text log is laid out: its encoding, its delimiter, its header and its first row of data."""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import charset_normalizer

from safedmd.designer.logs.cells import is_date, is_missing, is_number
from safedmd.designer.logs.columns import matches, unit_of
from safedmd.designer.logs.options import LogOptions
from safedmd.protocol.errors import InputError
from safedmd.protocol.files import marked_encoding

HEAD_BYTES = 1 << 20
MAX_TITLE_LINES = 1000
SPACES = " "
_DELIMITERS = ("\t", ";", ",", "|", SPACES)  # a comma may be a decimal mark, so the others go first
_COMMENT = re.compile(r"\A\ufeff? *(?:#+|%+|//)? *")
_FOREIGN = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"\x89HDF": "an HDF5 file",
    b"PAR1": "a Parquet file",
    b"\x93NUMPY": "a bare NumPy array",
}


@dataclass(frozen=True)
class Layout:
    """`header` has each column's name, with its unit in brackets. The data follows `lines_before` lines."""

    encoding: str
    delimiter: str
    header: tuple[str, ...]
    lines_before: int


def find_layout(head: bytes, options: LogOptions, source: str) -> Layout:
    """The layout under which the problem's columns are found, or else the likeliest one, to complain about."""
    for magic, kind in _FOREIGN.items():
        if head.startswith(magic):
            raise InputError(f"{source}: it is {kind}; save it as CSV, .npz or .mat")
    likeliest = None
    for encoding in _encodings(head, options.encoding):
        text = head.decode(encoding, "backslashreplace")
        lines = re.split("\r\n|\r|\n", text, maxsplit=MAX_TITLE_LINES)[:MAX_TITLE_LINES]
        if layout := _named_layout(lines, encoding, options):
            return layout
        likeliest = likeliest or _shaped_layout(lines, encoding)
        if all(str(column).isascii() for column in options.signals.values()):
            break  # no other code page would spell the names differently
    if likeliest is None:
        problem = "it is empty" if not text.strip() else "no table of numbers is in its first lines"
        raise InputError(f"{source}: {problem}; a log has a header, then a row for each sample")
    if not likeliest.header[0] == "1" or any(isinstance(column, int) for column in options.signals.values()):
        return likeliest
    example = ", ".join(f"{name} = {number}" for number, name in enumerate(options.signals, 1))
    raise InputError(
        f"{source}: it has no header; add one, or number the columns: `columns = {{ {example} }}`"
    )


def _encodings(head: bytes, given: str | None) -> Iterator[str]:
    if known := marked_encoding(head) or given:
        yield known
        return
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        # Digits are the same in every code page, so the right one is that which spells the columns' names.
        yield "cp1252"
        words = b"\n".join(line for line in head.splitlines()[:MAX_TITLE_LINES] if not line.isascii())
        for guess in charset_normalizer.from_bytes(words[:4096], threshold=10.0):
            yield from guess.could_be_from_charset
    yield "utf-8"


def _named_layout(lines: list[str], encoding: str, options: LogOptions) -> Layout | None:
    """The header is the last line that names every signal before the numbers start."""
    wanted = list(options.signals.values())
    if all(isinstance(column, int) for column in wanted):
        return None
    header: list[str] = []
    delimiter = ""
    for number, line in enumerate(lines):
        if header and _is_data(_split(line, delimiter)):
            return Layout(encoding, delimiter, tuple(header), number)
        for candidate in _DELIMITERS:
            cells = _names(line, candidate)
            if all(matches(cells, column) for column in wanted):
                header, delimiter = cells, candidate
                break
        else:
            header = _with_units(header, _names(line, delimiter)) if header else header
    return Layout(encoding, delimiter, tuple(header), len(lines)) if header else None


def _shaped_layout(lines: list[str], encoding: str) -> Layout | None:
    """The first row of several numbers, under the line that is as wide, or else under its columns' numbers."""
    for number, line in enumerate(lines):
        for delimiter in _DELIMITERS:
            cells = _trimmed(_split(line, delimiter))
            if sum(map(is_number, cells)) >= 2 and _is_data(cells):
                above = [_names(title, delimiter) for title in lines[:number]]
                headers = [names for names in above if len(names) >= len(cells)]
                headers = headers[-2:] if headers else [[str(i + 1) for i in range(len(cells))]]
                header = _with_units(headers[0], headers[1]) if len(headers) == 2 else headers[0]
                return Layout(encoding, delimiter, tuple(header), number)
    return None


def _is_data(cells: list[str]) -> bool:
    """Text columns may outnumber the numbers; but a units row can hold a 1, and a remark any number."""
    filled = [cell for cell in cells if not is_missing(cell)]
    numbers = sum(is_number(cell) or is_date(cell) for cell in filled if cell.strip() != "1")
    if numbers and not _COMMENT.sub("", filled[0]) == filled[0].lstrip(" "):
        return False
    return numbers >= 2 or (bool(filled) and all(is_number(c) or c.strip().lower() == "nan" for c in filled))


def _with_units(header: list[str], cells: list[str]) -> list[str]:
    if not len(header) / 2 < len(cells) <= len(header):
        return header
    units = [cell.strip("()[] ") for cell in cells] + [""] * (len(header) - len(cells))
    return [
        f"{name} [{unit}]" if unit.strip("-=") and not unit.isdigit() and not unit_of(name) else name
        for name, unit in zip(header, units, strict=True)
    ]


def _names(line: str, delimiter: str) -> list[str]:
    line = _COMMENT.sub("", line)
    if delimiter == SPACES:
        found = re.findall(r'"([^"]*)"|(\S+(?: [(\[][^\s()\[\]]*[)\]])?)', line)
        return [quoted or plain for quoted, plain in found]
    return _trimmed(cell.strip() for cell in _split(line, delimiter))


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        return line.split()
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []


def _trimmed(cells: Iterable[str]) -> list[str]:
    kept = list(cells)
    while kept and not kept[-1].strip():
        kept.pop()
    return kept
