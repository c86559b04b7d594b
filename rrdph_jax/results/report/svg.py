"""A plot as SVG text, which is the same whatever the user's matplotlib settings are."""

import io
import threading
from collections.abc import Callable

from matplotlib import style
from matplotlib.figure import Figure

from rrdph_jax.results.plots import SIZE
from rrdph_jax.support import ignoring

_SETTINGS = {
    # Text is left to the browser, whose fonts cover more scripts than matplotlib's.
    "svg.fonttype": "none",
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    # Without a salt, the ids of the picture's parts are random.
    "svg.hashsalt": "rrdph",
}
# All threads share matplotlib's settings.
_DRAWING = threading.Lock()


def as_svg(draw: Callable[..., object], size: tuple[float, float] = SIZE) -> str:
    """The picture that `draw(ax=...)` makes in matplotlib's default style."""
    text = io.StringIO()
    with _DRAWING, style.context(["default", _SETTINGS]), ignoring(UserWarning, r"Glyph \d+"):
        figure = Figure(size, layout="constrained")
        draw(ax=figure.add_subplot())
        figure.savefig(text, format="svg", metadata={"Date": None})
    return text.getvalue()
