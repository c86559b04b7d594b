"""What the plots share: new axes, ticks, and labels in which users' text stays text."""

import re
import threading
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

# Each artist of a legend, with its name.
Legend = Sequence[tuple["Artist", object]]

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


def annotate(
    ax: "Axes", title: str, x: str, y: str, legend: Legend = (), loc: Any = None
) -> "Axes":
    """Finish a plot with its title, its axes' names and plain ticks, and a legend at `loc`."""
    plain_ticks(ax.xaxis)
    plain_ticks(ax.yaxis)
    texts = [ax.set_title(title, loc="center"), ax.set_xlabel(x), ax.set_ylabel(y)]
    if legend:
        # matplotlib would drop a name that starts with an underscore, so the names go in later.
        box = ax.legend([x for x, _ in legend], ["-"] * len(legend), loc=loc, fontsize="small")
        for text, (artist, name) in zip(box.get_texts(), legend, strict=True):
            artist.set_label(str(name))
            text.set_text(str(name))
            texts.append(text)
    for text in texts:
        text.set(text=_CONTROL.sub(" ", text.get_text()), parse_math=False, usetex=False)
    return ax


def whole_ticks(axis: "Axis") -> None:
    """Put ticks at whole numbers only."""
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))


def plain_ticks(axis: "Axis") -> None:
    """Write ticks as 2,500 and 1M, on any scale."""

    def written(value: float, _: float) -> str:
        for size, suffix in ((1e12, "T"), (1e9, "B"), (1e6, "M")):
            if abs(value) >= size:
                return f"{value / size:,.12g}{suffix}"
        return f"{value:z,.12g}"

    axis.set_major_formatter(written)
