"""A plot as SVG, with one look whatever matplotlib's settings are, and without changing them.

Those settings are shared by all threads, so `rc_context` is of no use here. The look is set on the
figure's own parts, and the renderer leaves text to the browser, whose fonts cover more scripts.
"""

import base64
import io
import re
import threading
from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase, GraphicsContextBase
from matplotlib.backends.backend_svg import RendererSVG
from matplotlib.collections import LineCollection, QuadMesh
from matplotlib.colors import TABLEAU_COLORS, to_hex
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.image import imsave
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.text import Text
from matplotlib.ticker import NullLocator
from matplotlib.transforms import Transform
from numpy.typing import ArrayLike

from rrdph_jax.results.axes import SIZE, legend

_POINTS_AN_INCH = 72
_COLOURS = list(TABLEAU_COLORS.values())
_ANCHORS = {"left": ("start", 0.0), "center": ("middle", 0.5), "right": ("end", 1.0)}
# matplotlib itself is not safe in threads.
_DRAWING = threading.Lock()


def as_svg(draw: Callable[..., Axes]) -> str:
    """The picture that `draw(ax=...)` makes."""
    with _DRAWING:
        layout = ConstrainedLayoutEngine(h_pad=0.05, w_pad=0.05, hspace=0.02, wspace=0.02)
        figure = Figure(SIZE, _POINTS_AN_INCH, facecolor="white", edgecolor="white", layout=layout)
        canvas = _Canvas(figure)
        ax = figure.add_subplot()
        # The cycle also gives what a plot does not choose for itself.
        n = len(_COLOURS)
        ax.set_prop_cycle(color=_COLOURS, linestyle=["-"] * n, marker=["none"] * n)
        draw(ax=ax)
        _make_plain(figure)
        return _numbered(canvas.finish())


def _numbered(svg: str) -> str:
    """Counted ids in place of matplotlib's random ones, so that one plot gives one text."""
    ids = re.findall(r'<(?:path|clipPath) id="(\w+)"', svg)
    for count, name in enumerate(ids):
        svg = svg.replace(name, f"part{count}")
    return svg


def _make_plain(figure: Figure) -> None:
    for ax in figure.axes:
        _recolour(ax)
        _plain_frame(ax)
    for artist in figure.findobj():
        artist.set_path_effects([])
        artist.set_sketch_params(None)
    for text in figure.findobj(Text):
        text.set(
            fontproperties=_font(text.get_fontproperties().get_size_in_points()),
            color="black",
            usetex=False,
        )


def _font(size: float) -> FontProperties:
    return FontProperties(
        family="DejaVu Sans",
        size=size,
        style="normal",
        variant="normal",
        weight="normal",
        stretch="normal",
    )


def _recolour(ax: Axes) -> None:
    """Put the default colours in place of "C0", "C1" and so on, which follow the settings."""
    box = ax.get_legend()
    for line in [*ax.lines, *(box.get_lines() if box else [])]:
        if cycled := re.fullmatch(r"C(\d)", str(line.get_color())):
            colour = _COLOURS[int(cycled[1])]
            line.set(color=colour, markeredgecolor=colour, markeredgewidth=1)
    for bars in ax.findobj(LineCollection):
        bars.set_color(_COLOURS[0])
    for scale in ax.findobj(QuadMesh):
        # Without edges, a browser shows seams between the cells of a colour bar.
        scale.set(edgecolor="face", linewidth=0.5)
    if box:
        names = [text.get_text() for text in box.get_texts()]
        frame = {"frameon": True, "facecolor": "white", "edgecolor": "0.8", "framealpha": 0.8}
        entries = list(zip(box.get_lines(), names, strict=True))
        legend(ax, entries, loc="best", fontsize=8.5, shadow=False, fancybox=True, **frame)


def _plain_frame(ax: Axes) -> None:
    ax.set_facecolor("white")
    ax.grid(False, which="both")
    ax.tick_params(direction="out", length=3.5, width=0.8, pad=3.5, colors="black", labelsize=10)
    for spine in ax.spines.values():
        spine.set(edgecolor="black", linewidth=0.8)
    if ax.get_label() != "<colorbar>":
        ax.spines[:].set_visible(True)
        ax.tick_params(left=True, bottom=True, labelleft=True, labelbottom=True)
        ax.tick_params(right=False, top=False, labelright=False, labeltop=False)
    ax.set_title(ax.get_title(), loc="center", fontsize=12, pad=6, parse_math=False)
    for axis in (ax.xaxis, ax.yaxis):
        axis.label.set_fontsize(10)
        axis.set_minor_locator(NullLocator())


class _Renderer(RendererSVG):
    """Writes text as text and images in place, and asks the settings about neither."""

    def get_text_width_height_descent(
        self, s: str, prop: FontProperties, ismath: object
    ) -> tuple[float, float, float]:
        plain = _font(prop.get_size_in_points())
        glyphs = get_font(findfont(plain))
        # Measuring a character that the font lacks would give a warning.
        measured = "".join(c if glyphs.get_char_index(ord(c)) else "W" for c in s)
        return super().get_text_width_height_descent(measured, plain, False)

    def draw_text(
        self,
        gc: GraphicsContextBase,
        x: float,
        y: float,
        s: str,
        prop: FontProperties,
        angle: float,
        ismath: object = False,
        mtext: Text | None = None,
    ) -> None:
        # The browser's font may have another width, so the aligned edge is what is placed.
        alignment = mtext.get_horizontalalignment() if mtext and not angle else "center"
        anchor, share = _ANCHORS[alignment]
        width = self.get_text_width_height_descent(s, prop, False)[0]
        self.writer.element(
            "text",
            s,
            x=f"{share * width:.2f}",
            transform=f"translate({x:.2f} {y:.2f}) rotate({-angle:g})",
            style=f"font: {prop.get_size_in_points():g}px 'DejaVu Sans', Verdana, sans-serif; "
            f"fill: {to_hex(gc.get_rgb())}; text-anchor: {anchor}",
        )

    def option_scale_image(self) -> bool:
        return False

    def draw_image(
        self,
        gc: GraphicsContextBase,
        x: float,
        y: float,
        im: ArrayLike,
        transform: Transform | None = None,
    ) -> None:
        height, width = np.shape(im)[:2]
        png = io.BytesIO()
        imsave(png, im, format="png", origin="lower")
        box = {"x": x, "y": self.height - y - height, "width": width, "height": height}
        attributes = {name: f"{value:.2f}" for name, value in box.items()}
        attributes["href"] = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
        self.writer.element("image", attrib=attributes)


class _Canvas(FigureCanvasBase):
    def __init__(self, figure: Figure) -> None:
        super().__init__(figure)
        self._text = io.StringIO()
        width, height = figure.get_size_inches() * _POINTS_AN_INCH
        self._renderer = _Renderer(width, height, self._text, metadata={"Date": None})

    def get_renderer(self) -> _Renderer:
        """The renderer, with which the layout measures text."""
        return self._renderer

    def finish(self) -> str:
        """Draw the figure, and give the SVG."""
        self.figure.draw(self._renderer)
        self._renderer.finalize()
        return self._text.getvalue()
