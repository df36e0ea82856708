"""The tables in one file, whichever program wrote it."""

import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import BinaryIO, cast

from safedmd.designer.data.logs.columns import Unusable
from safedmd.designer.data.logs.formats.arrays import load_npz, load_parquet
from safedmd.designer.data.logs.formats.excel import load_workbook
from safedmd.designer.data.logs.formats.labview import is_labview, labview_lines
from safedmd.designer.data.logs.formats.matlab import load_mat
from safedmd.designer.data.logs.formats.serial import is_stamped, labelled_lines, usual_labels, without_stamps
from safedmd.designer.data.logs.formats.tdms import load_tdms
from safedmd.designer.data.logs.layout import HEAD_BYTES, find_encoding
from safedmd.designer.data.logs.options import LogOptions
from safedmd.designer.data.logs.text import Text, read_table, without_cut_number
from safedmd.designer.data.logs.trace import Trace, check_unpacked
from safedmd.designer.data.logs.variables import read_variables
from safedmd.protocol.errors import InputError, excerpt

_BY_SUFFIX = {".npz": load_npz, ".mat": load_mat, ".tdms": load_tdms, ".parquet": load_parquet}
_BY_CONTENT = {b"MATLAB 5.0 MAT": load_mat, b"MATLAB 7.3 MAT": load_mat, b"\x89HDF": load_mat}
_BY_CONTENT |= {b"TDSm": load_tdms, b"PAR1": load_parquet}

Advance = Callable[[int], None]


def read_tables(path: Path, options: LogOptions, advance: Advance) -> tuple[list[list[Trace]], list[Unusable]]:
    """The traces of each table that has signals, and what is wrong with the others."""
    tables, errors = [], []
    try:
        with open(path, "rb") as file:
            for name, read in _readers(file, path, options, advance):
                source = f"{path}, {excerpt(name)}" if name else str(path)
                try:
                    tables.append(read(options=replace(options, places=(str(path), name)), source=source))
                except Unusable as error:
                    error.source = source
                    errors.append(error)
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}); check its permissions") from None
    except UnicodeError as error:
        raise InputError(f"{path}: cannot decode it ({error}); mend `encoding`, or save it as UTF-8") from None
    if not tables and not errors:
        raise InputError(f"{path}: it is empty; remove it, or export it again")
    return tables, errors


def _readers(
    file: BinaryIO, path: Path, options: LogOptions, advance: Advance
) -> Iterator[tuple[str, Callable[..., list[Trace]]]]:
    """Each sheet or group by its name."""
    head, source = file.read(HEAD_BYTES), str(path)
    file.seek(0)
    marked = next((load for magic, load in _BY_CONTENT.items() if head.startswith(magic)), None)
    if load := marked or _BY_SUFFIX.get(path.suffix.lower()):
        for name, variables in load(file, source):
            yield name, partial(read_variables, variables)
    elif head.startswith(b"PK\x03\x04"):
        for name, lines in load_workbook(file, source):
            with _rewritten(lines, source) as text:
                yield name, partial(read_table, text, advance=lambda _: None)
    else:
        with _plain_table(Text(file, find_encoding(head, options, source)), source) as text:
            yield "", partial(read_table, text, advance=advance if text.file is file else lambda _: None)


@contextmanager
def _plain_table(text: Text, source: str) -> Iterator[Text]:
    with ExitStack() as files:

        def rewrite(convert: Callable[[Iterator[str]], Iterable[str]]) -> Text:
            with text.lines() as lines:
                bare = (line.rstrip("\n") for line in without_cut_number(lines))
                return files.enter_context(_rewritten(convert(bare), source))

        stamps: list[float] = []
        if is_labview(text.head()[0]):
            text = rewrite(lambda lines: labview_lines(lines, source))
        if is_stamped(text.head()):
            text = rewrite(lambda lines: without_stamps(lines, stamps))
        if labels := usual_labels(text.head()):
            text = replace(rewrite(lambda lines: labelled_lines(lines, labels)), added=1)
        yield replace(text, stamps=stamps)


@contextmanager
def _rewritten(lines: Iterable[str], source: str) -> Iterator[Text]:
    with tempfile.TemporaryFile() as file:
        size = 0
        for line in lines:
            size += file.write(f"{line}\n".encode(errors="backslashreplace"))
            check_unpacked(size, source)
        yield Text(cast(BinaryIO, file), "utf-8")
