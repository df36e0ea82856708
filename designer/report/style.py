"""What all plots share: colours, axes, and labels in which a user's name stays text."""

import functools
import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from safedmd.protocol.arrays import Array
from safedmd.protocol.signals import Signal

# After Okabe and Ito, so that they can be told apart with any colour vision.
BLUE, PALE_BLUE, NAVY = "#0072b2", "#bcdcf0", "#12355b"
PALE_GREEN, ORANGE, RED, PURPLE = "#e0f1df", "#e08e00", "#c62f14", "#a03c8c"
GREY, PALE_GREY, INK = "#8a929b", "#c4c9cf", "#30363d"

_FONT = "DejaVu Sans"
_LARGEST = 1e100  # matplotlib's own arithmetic overflows near the end of the floats


def dress(axis: Axes, x_label: str, y_label: str) -> None:
    _as_text(axis.set_xlabel(textwrap.fill(x_label, 32), fontsize=10))
    _as_text(axis.set_ylabel(textwrap.fill(y_label, 28), fontsize=10))
    axis.spines[["top", "right"]].set_visible(False)
    axis.tick_params(labelsize=9, length=3)
    axis.grid(color=GREY, alpha=0.2, linewidth=0.6)
    axis.set_axisbelow(True)


def mark_range(axis: Axes, signal: Signal) -> None:
    """The ends of a signal's range, where the view already comes near them."""
    low, high = axis.get_ylim()
    for end in (signal.low, signal.high):
        if low - (high - low) / 2 <= end <= high + (high - low) / 2:
            axis.axhline(end, color=INK, linestyle=":", linewidth=1, label="range")
            low, high = min(low, end - (high - low) / 25), max(high, end + (high - low) / 25)
    axis.set_ylim(low, high)


def say(axis: Axes, text: str) -> None:
    """In place of a plot that has nothing to show."""
    axis.text(0.5, 0.5, text, color=GREY, ha="center", va="center", transform=axis.transAxes)
    axis.set(xticks=[], yticks=[])


def axis_legend(axis: Axes) -> None:
    if entries := _entries([axis]):
        axis.legend(list(entries.values()), list(entries), fontsize=8, framealpha=0.9, loc="upper right")


def figure_legend(figure: Figure) -> None:
    if entries := _entries(figure.axes):
        handles, most = list(entries.values()), max(int(figure.get_figwidth() / 2.1), 1)
        columns = -(-len(handles) // -(-len(handles) // most))
        figure.legend(
            handles,
            list(entries),
            loc="outside lower center",
            ncols=columns,
            fontsize=9,
            frameon=False,
            markerscale=1.8,
        )


def drawable(values: Array) -> Array:
    """With a gap wherever a value is infinite or absurd."""
    return np.where(np.abs(values) < _LARGEST, values, np.nan)


def end_to_end(paths: Array) -> Array:
    """Paths of shape (samples, count) as one line with gaps, which makes one artist and one legend entry."""
    return drawable(np.vstack([paths, np.full(paths.shape[1], np.nan)]).T.ravel())


def _entries(axes: Sequence[Axes]) -> dict[str, Artist]:
    pairs = [pair for axis in axes for pair in zip(*axis.get_legend_handles_labels(), strict=True)]
    return {label: handle for handle, label in pairs}


def _as_text(label: Text) -> None:
    label.set_parse_math(False)
    label.set_usetex(False)
    if not label.get_text().isascii():
        fonts = {_font_with(letter) for letter in label.get_text().replace("\n", "")} - {_FONT}
        label.set_fontfamily([_FONT, *sorted(fonts)])


@functools.cache
def _font_with(letter: str) -> str:
    """matplotlib's own font lacks Chinese, among others, and looks no further by itself."""
    regular = [font for font in font_manager.fontManager.ttflist if font.style == "normal" and font.weight == 400]
    for font in sorted(regular, key=lambda font: (font.name != _FONT, "Last Resort" in font.name, font.name)):
        try:
            if FT2Font(font.fname).get_char_index(ord(letter)):
                return str(font.name)
        except (OSError, RuntimeError):  # removed since matplotlib listed it
            continue
    return _FONT
