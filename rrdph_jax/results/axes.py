"""What the plots share: new axes, ticks, and labels in which users' text stays text."""

import re
import threading
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.text import Text

SIZE = (7.0, 4.0)
# Fonts have no glyphs for these, and SVG does not allow them.
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f\ud800-\udfff\ufffe\uffff]")
# Two threads could otherwise be given the same pyplot figure.
_NEW_FIGURE = threading.Lock()

MOST_COLOURS = 10  # the length of matplotlib's cycle of colours
WIDE = 30  # values that span this factor get a logarithmic axis


def axes_for(ax: "Axes | None") -> "Axes":
    """The given axes, or those of a new pyplot figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    with _NEW_FIGURE:
        return plt.subplots(figsize=SIZE, layout="constrained")[1]


def label(ax: "Axes", title: str, x: str, y: str) -> "Axes":
    """Name the plot and its axes."""
    for text in (ax.set_title(title, loc="center"), ax.set_xlabel(x), ax.set_ylabel(y)):
        _verbatim(text)
    return ax


def legend(ax: "Axes", entries: Sequence[tuple["Artist", object]], **options: Any) -> None:
    """Name these artists, in a legend. The options are those of `Axes.legend`."""
    for artist, name in entries:
        artist.set_label(str(name))
    # matplotlib would drop a name that starts with an underscore, so the names go in afterwards.
    artists = [artist for artist, _ in entries]
    options.setdefault("fontsize", "small")
    box = ax.legend(artists, ["-"] * len(entries), **options)
    for text, (_, name) in zip(box.get_texts(), entries, strict=True):
        text.set_text(str(name))
        _verbatim(text)


def whole_ticks(axis: "Axis") -> None:
    """Put ticks at whole numbers only."""
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    plain_ticks(axis)


def plain_ticks(axis: "Axis") -> None:
    """Write ticks as 2,500 and 1M, on any scale."""

    def written(value: float, _: float) -> str:
        for size, suffix in ((1e12, "T"), (1e9, "B"), (1e6, "M")):
            if abs(value) >= size:
                return f"{value / size:,.12g}{suffix}"
        return f"{value:z,.12g}"

    axis.set_major_formatter(written)


def _verbatim(text: "Text") -> None:
    text.set(text=_CONTROL.sub(" ", text.get_text()), parse_math=False, usetex=False)
