"""Excel's workbooks. Each sheet becomes a plain table, so titles and units are found as in any text."""

import datetime
import zipfile
from collections.abc import Iterator
from typing import Any, BinaryIO

from safedmd.designer.data.logs.formats.libraries import reading
from safedmd.designer.data.logs.trace import check_size, check_unpacked
from safedmd.protocol.extras import import_extra

_KIND, _MEND = "Excel", "save it as .xlsx or CSV"
_MAX_ROWS = 1 << 20  # Excel's own limit


def load_workbook(file: BinaryIO, source: str) -> Iterator[tuple[str, Iterator[str]]]:
    """Each sheet's name, and a line for each of its rows. Formulas give the values that were saved with them."""
    openpyxl = import_extra("openpyxl", "excel", f"{source}: reading a workbook")
    with reading(source, _KIND, _MEND):
        with zipfile.ZipFile(file) as archive:
            check_unpacked(sum(member.file_size for member in archive.infolist()), source)
        sheets = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False).worksheets
    return ((sheet.title, _lines(sheet, source)) for sheet in sheets)


def _lines(sheet: Any, source: str) -> Iterator[str]:
    with reading(source, _KIND, _MEND):
        sheet.reset_dimensions()  # some programs state too few rows
        width = cells = 0
        for number, row in enumerate(sheet.iter_rows(values_only=True)):
            if number >= _MAX_ROWS:
                raise ValueError("it has more rows than a sheet can")
            width = max(width, len(row))
            cells += width
            check_size(cells, source)
            yield "\t".join(map(_text, row)) + "\t" * (width - max(len(row), 1))


def _text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        value = datetime.datetime(2000, 1, 1) + value
    if isinstance(value, str):
        return " ".join(value.replace('"', "'").split())
    return "" if value is None else str(value)
