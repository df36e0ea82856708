"""LabVIEW's measurement files (.lvm), rewritten line for line as one table with its times."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from safedmd.designer.data.logs.cells import BadCell, is_missing, is_number, read_dates
from safedmd.protocol.errors import InputError

_TIME = "X_Value"


def is_labview(head: str) -> bool:
    return head.lstrip("\ufeff").startswith("LabVIEW Measurement")


def labview_lines(lines: Iterable[str], source: str) -> Iterator[str]:
    """Each segment has a header, a line of names and rows. Only the first has the first two if they never change."""
    tags: dict[str, list[str]] = {}
    first = segment = None
    separator, is_special = "\t", False
    for number, line in enumerate(lines, 1):
        if line.startswith("Separator"):
            separator = line[9:10] or separator
        cells = [cell.strip() for cell in line.split(separator)]
        text = ""
        if cells[0] in ("***Start_Special***", "***End_Special***"):
            is_special = "Start" in cells[0]
        elif is_special or not any(cells):
            pass
        elif cells[0] == _TIME:
            try:
                segment = _Segment(cells, tags, first)
            except (ValueError, IndexError, BadCell):
                raise InputError(
                    f"{source}: line {number}: the header above lacks X0 or Delta_X for a channel, or has other "
                    "channels than the first; save the file again, with the same channels throughout"
                ) from None
            if first is None:
                first, text = segment, "\t".join(segment.header)
        elif cells[0] and not is_number(cells[0]) and not is_missing(cells[0]):
            tags[cells[0]] = cells
        elif segment is not None:
            text = "\t".join(segment.row(cells))
        yield text


@dataclass(frozen=True)
class _Clock:
    """The times are in `column`, or else `step` apart from `start`."""

    column: int | None
    start: float
    step: float


class _Segment:
    def __init__(self, names: list[str], tags: dict[str, list[str]], first: "_Segment | None") -> None:
        while names[-1] in ("", "Comment"):
            names = names[:-1]
        self.width, self.count = len(names), 0
        self.header: list[str] = []
        self.columns: list[int | _Clock] = []
        kind, clocks = tags.get("X_Columns", ["", "One"])[1], list[_Clock]()
        for position in (position for position, name in enumerate(names) if name != _TIME):
            if kind == "Multi":
                clock = _Clock(position - 1, 0.0, 0.0)
            else:
                start, step = (_tag(tags, tag, position, kind == "No") for tag in ("X0", "Delta_X"))
                # One column of times is the first channel's, and says nothing of a channel at another rate.
                is_listed = kind != "No" and (not clocks or step in (0.0, clocks[0].step))
                clock = clocks[0] if is_listed and clocks else _Clock(0 if is_listed else None, start, step)
            if clock not in clocks[-1:]:
                clocks.append(clock)
                self.header.append(_TIME)
                self.columns.append(clock)
            self.header.append(names[position])
            self.columns.append(position)
        self.start = _tag(tags, "X0", 1, False)
        self.began = float(read_dates(tags.get("Time", ["", ""])[1:2])[0])
        self.delay = 0.0
        if first is not None:
            if self.header != first.header:
                raise ValueError
            if self.start == first.start and self.began > first.began:  # each segment counts from its own start
                self.delay = self.began - first.began

    def row(self, cells: list[str]) -> Iterator[str]:
        cells = [cell.replace(",", ".") for cell in cells] + [""] * (self.width - len(cells))
        for column in self.columns:
            if isinstance(column, int):
                yield cells[column]
            elif column.column is None:
                yield repr(self.delay + column.start + self.count * column.step)
            else:
                yield self._listed_time(cells[column.column])
        self.count += 1

    def _listed_time(self, cell: str) -> str:
        try:
            time = float(cell)
        except ValueError:
            return cell
        if self.count == 0 and time != self.start:  # the column runs on by itself
            self.delay = 0.0
        return repr(time + self.delay)


def _tag(tags: dict[str, list[str]], tag: str, position: int, is_needed: bool) -> float:
    cells = tags.get(tag, [])[position : position + 1]
    return float(cells[0].replace(",", ".")) if is_needed or any(cells) else 0.0
