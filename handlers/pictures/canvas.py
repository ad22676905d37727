"""A drawing surface on a matplotlib figure, measured in a phone's logical pixels from the top left corner.

It has no Axes: placing the few labels directly is quicker, and makes it possible to keep them apart. matplotlib is
imported only inside functions, because it is slow to load and many users never ask for a picture.
"""

import io
import logging
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.font_manager import FontProperties

WIDTH = 360
LEFT, RIGHT = 8, WIDTH - 8
BELOW_TITLE = 34

BACKGROUND, FOREGROUND, MUTED, GRID = "#ffffff", "#17212b", "#55626f", "#e1e6eb"
GREEN, RED, BLUE = "#08876a", "#c62f3e", "#1d5fc4"

Point = tuple[float, float]
Align = Literal["left", "center", "right"]

# At 72 dpi, one point is one logical pixel. Phones have about three physical pixels for each.
_POINTS_PER_INCH = 72
_PIXEL_RATIO = 3
_MAX_TEXT_LENGTH = 120
# Unicode combining marks, which could pile up on a letter, and characters that join letters or change text direction.
_DROPPED_CATEGORIES = {"Mn", "Me", "Cf"}


@dataclass(frozen=True)
class Font:
    """The size and weight of a text."""

    size: float
    bold: bool = False


SMALL, BODY, STRONG = Font(12), Font(13), Font(13, bold=True)
_TITLE, _LONG_TITLE = Font(16, bold=True), Font(14, bold=True)


@dataclass(frozen=True)
class Pen:
    """The colour, width and dash pattern of a line."""

    colour: str
    width: float = 1
    # Lengths drawn and skipped in turn, in line widths.
    dashes: tuple[float, ...] = ()


class Canvas:
    """A titled picture of fixed width. What is drawn later covers what was drawn before."""

    def __init__(self, title: str, height: float) -> None:
        _load_matplotlib()
        from matplotlib.figure import Figure
        from matplotlib.transforms import Affine2D

        size = (WIDTH / _POINTS_PER_INCH, height / _POINTS_PER_INCH)
        self.figure = Figure(size, dpi=_POINTS_PER_INCH * _PIXEL_RATIO, facecolor=BACKGROUND)
        self._to_dots = Affine2D().scale(1, -1).translate(0, height).scale(_PIXEL_RATIO)
        self._layer = 0
        font = _TITLE if width_of(title, _TITLE) <= RIGHT - LEFT else _LONG_TITLE
        self.text((LEFT, BELOW_TITLE / 2), fitted(title, RIGHT - LEFT, font), font)

    def text(self, at: Point, text: str, font: Font = BODY, colour: str = FOREGROUND, align: Align = "left") -> None:
        """Draw one line of text, with the middle of its digits level with `at`."""
        from matplotlib.text import Text

        baseline = at[1] + 0.36 * font.size
        properties = _font(font)
        self._add(
            Text(at[0], baseline, _legible(text), color=colour, fontproperties=properties, ha=align, parse_math=False)
        )

    def line(self, points: Sequence[Point], pen: Pen) -> None:
        from matplotlib.lines import Line2D

        xs, ys = zip(*points, strict=True)
        line = Line2D(xs, ys, color=pen.colour, linewidth=pen.width, solid_capstyle="butt")
        line.set_dashes(pen.dashes)
        self._add(line)

    def boxes(self, corners: Sequence[tuple[Point, Point]], colour: str) -> None:
        """Draw filled rectangles, each given by two opposite corners."""
        from matplotlib.collections import PolyCollection

        outlines = [[(x0, y0), (x1, y0), (x1, y1), (x0, y1)] for (x0, y0), (x1, y1) in corners]
        self._add(PolyCollection(outlines, facecolors=colour, linewidths=0))

    def dot(self, at: Point, radius: float, colour: str) -> None:
        from matplotlib.patches import Circle

        self._add(Circle(at, radius, facecolor=colour, edgecolor=BACKGROUND))

    def png(self) -> bytes:
        """Render the picture as a PNG, and clear the canvas."""
        from matplotlib.backends.backend_agg import FigureCanvasAgg

        file = io.BytesIO()
        agg = FigureCanvasAgg(self.figure)
        agg.print_png(file)  # type: ignore[no-untyped-call]
        # A figure has many reference cycles, so its megabytes of pixels would otherwise wait for a full garbage
        # collection.
        self.figure.artists.clear()
        del agg.renderer
        return file.getvalue()

    def _add(self, artist: "Artist") -> None:
        self._layer += 1
        artist.set_transform(self._to_dots)
        artist.set_zorder(self._layer)
        self.figure.add_artist(artist)


def width_of(text: str, font: Font = BODY) -> float:
    _load_matplotlib()
    from matplotlib.backends.backend_agg import RendererAgg

    renderer = RendererAgg(1, 1, _POINTS_PER_INCH * _PIXEL_RATIO)  # type: ignore[no-untyped-call]
    size = renderer.get_text_width_height_descent(_legible(text), _font(font), False)  # type: ignore[no-untyped-call]
    return float(size[0]) / _PIXEL_RATIO


def fitted(text: str, max_width: float, font: Font = BODY) -> str:
    """Shorten a text to fit a width, with an ellipsis in the middle, since similar names differ at the end."""
    full = shown = _legible(text)
    kept = len(full)
    while kept and (width := width_of(shown, font)) > max_width:
        kept = max(0, min(kept - 1, int(kept * max_width / width)))
        tail = kept // 3
        shown = f"{full[: kept - tail].rstrip()}…{full[len(full) - tail :].lstrip()}"
    return shown


def _legible(text: str) -> str:
    """Return the text on one line, with a box for each character that the font lacks."""
    visible = "".join(
        each for each in unicodedata.normalize("NFC", text) if unicodedata.category(each) not in _DROPPED_CATEGORIES
    )
    return "".join(each if ord(each) in _glyphs() else "□" for each in " ".join(visible.split())[:_MAX_TEXT_LENGTH])


@cache
def _load_matplotlib() -> None:
    # If HOME is not writable, matplotlib keeps its font list in a temporary folder. That is fine, but it warns at
    # length.
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    import matplotlib

    # A matplotlibrc on the host could otherwise hand users' text to LaTeX.
    matplotlib.rcdefaults()


@cache
def _font_file(bold: bool) -> Path:
    """Return the path of a font that comes with matplotlib, so that a picture is the same on every host."""
    _load_matplotlib()
    from matplotlib import get_data_path

    return Path(get_data_path(), "fonts", "ttf", "DejaVuSans-Bold.ttf" if bold else "DejaVuSans.ttf")


@cache
def _font(font: Font) -> "FontProperties":
    from matplotlib.font_manager import FontProperties

    return FontProperties(fname=_font_file(font.bold), size=font.size)


@cache
def _glyphs() -> frozenset[int]:
    files = [_font_file(bold) for bold in (False, True)]
    from matplotlib.font_manager import get_font

    return frozenset.intersection(*(frozenset(get_font(file).get_charmap()) for file in files))
