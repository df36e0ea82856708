"""Decoding and checking the two messages that go out every sample."""

import math
from collections.abc import Callable
from struct import Struct
from typing import Any

import msgpack

from safedmd.protocol.wire.messages import COMMAND, MAX_COUNT, MAX_STATUS, SAMPLE, VERSION, Message, decode

_Unpack = Callable[[bytes], tuple[Any, ...]]
_Layouts = dict[int, tuple[_Unpack, tuple[bytes, ...], _Unpack]]
_FLOAT = math.pi  # stands for any float in a layout's example


class Decoder:
    """Each method gives a well-formed message of its kind, or None.

    While all goes well, frames differ only in their numbers. Such a frame is recognised by the bytes around
    those, which is several times quicker than decoding it when the process has just woken up.
    """

    def __init__(self, states: int, inputs: int) -> None:
        self._states, self._inputs = states, inputs
        self._sample_layouts = _layouts(SAMPLE, [_FLOAT] * states, [_FLOAT] * inputs, 0)
        self._command_layouts = _layouts(COMMAND, [_FLOAT] * inputs, 0, _FLOAT, _FLOAT)

    def sample(self, frame: bytes) -> Message | None:
        layout = self._sample_layouts.get(len(frame))
        if layout is not None and layout[0](frame) == layout[1]:
            number, *values = layout[2](frame)
            return [VERSION, SAMPLE, number, values[: self._states], values[self._states :], 0]
        message = decode(frame)
        if message is None or len(message) != 6 or message[:2] != [VERSION, SAMPLE]:
            return None
        _, _, number, measurement, applied, held = message
        vectors = _are_numbers(measurement, self._states) and _are_numbers(applied, self._inputs)
        return message if vectors and _is_count(number) and _is_count(held) else None

    def command(self, frame: bytes) -> Message | None:
        layout = self._command_layouts.get(len(frame))
        if layout is not None and layout[0](frame) == layout[1]:
            number, *values, level, compute = layout[2](frame)
            return [VERSION, COMMAND, number, values, 0, level, compute]
        message = decode(frame)
        if message is None or len(message) != 7 or message[:2] != [VERSION, COMMAND]:
            return None
        _, _, number, values, status, level, compute = message
        usable = values is None or _are_numbers(values, self._inputs)
        figures = all(figure is None or type(figure) in (float, int) for figure in (level, compute))
        return message if usable and figures and _is_count(number) and is_status(status) else None


def is_status(value: object) -> bool:
    return type(value) is int and 0 <= value <= MAX_STATUS


def _is_count(value: object) -> bool:
    return type(value) is int and 0 <= value < MAX_COUNT


def _are_numbers(values: object, count: int) -> bool:
    return type(values) is list and len(values) == count and set(map(type, values)) <= {float, int}


def _layouts(kind: str, *rest: object) -> _Layouts:
    """By a frame's length: (a reader of its fixed bytes, what those must be, a reader of its numbers)."""
    layouts: _Layouts = {}
    for letter, width in (("B", 1), ("H", 2), ("I", 4)):  # msgpack's widths for a sample's number
        example = msgpack.packb([VERSION, kind, 256**width - 1, *rest])
        start, *gaps = example.split(Struct(">d").pack(_FLOAT))
        head, middle = start.split(b"\xff" * width)
        fixed = Struct(f">{len(head)}s{width}x{len(middle)}s" + "".join(f"8x{len(gap)}s" for gap in gaps))
        numbers = Struct(f">{len(head)}x{letter}{len(middle)}x" + "".join(f"d{len(gap)}x" for gap in gaps))
        layouts[len(example)] = fixed.unpack, fixed.unpack(example), numbers.unpack
    return layouts
