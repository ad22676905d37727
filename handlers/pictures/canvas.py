"""A matplotlib figure that is measured in a phone's pixels, from its top left corner.

It has no Axes: placing the few labels ourselves is quicker, and lets us keep them apart. matplotlib is imported only
inside functions, because it is slow to load and many users never ask for a picture.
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

# At 72 dots an inch, a point is one of the phone's pixels. Phones have about three dots to each.
_POINTS_AN_INCH = 72
_SHARPNESS = 3
_LONGEST_TEXT = 120
# Marks that would pile up on a letter, and those that join letters or turn their direction.
_UNSEEN = {"Mn", "Me", "Cf"}


@dataclass(frozen=True)
class Font:
    size: float
    bold: bool = False


SMALL, BODY, STRONG = Font(12), Font(13), Font(13, bold=True)
_TITLE, _LONG_TITLE = Font(16, bold=True), Font(14, bold=True)


@dataclass(frozen=True)
class Pen:
    colour: str
    width: float = 1
    # Lengths drawn and skipped in turn, in line widths.
    dashes: tuple[float, ...] = ()


class Canvas:
    """What is drawn later covers what was drawn before."""

    def __init__(self, title: str, height: float) -> None:
        _load_matplotlib()
        from matplotlib.figure import Figure
        from matplotlib.transforms import Affine2D

        size = (WIDTH / _POINTS_AN_INCH, height / _POINTS_AN_INCH)
        self.figure = Figure(size, dpi=_POINTS_AN_INCH * _SHARPNESS, facecolor=BACKGROUND)
        self._to_dots = Affine2D().scale(1, -1).translate(0, height).scale(_SHARPNESS)
        self._layer = 0
        type_ = _TITLE if width_of(title, _TITLE) <= RIGHT - LEFT else _LONG_TITLE
        self.text((LEFT, BELOW_TITLE / 2), fitted(title, RIGHT - LEFT, type_), type_)

    def text(self, at: Point, text: str, type_: Font = BODY, colour: str = FOREGROUND, align: Align = "left") -> None:
        """`at` is level with the middle of a digit."""
        from matplotlib.text import Text

        baseline = at[1] + 0.36 * type_.size
        font = _font(type_)
        self._add(Text(at[0], baseline, _legible(text), color=colour, fontproperties=font, ha=align, parse_math=False))

    def line(self, points: Sequence[Point], pen: Pen) -> None:
        from matplotlib.lines import Line2D

        xs, ys = zip(*points, strict=True)
        line = Line2D(xs, ys, color=pen.colour, linewidth=pen.width, solid_capstyle="butt")
        line.set_dashes(pen.dashes)
        self._add(line)

    def boxes(self, corners: Sequence[tuple[Point, Point]], colour: str) -> None:
        """Each is given by two opposite corners."""
        from matplotlib.collections import PolyCollection

        outlines = [[(x0, y0), (x1, y0), (x1, y1), (x0, y1)] for (x0, y0), (x1, y1) in corners]
        self._add(PolyCollection(outlines, facecolors=colour, linewidths=0))

    def dot(self, at: Point, radius: float, colour: str) -> None:
        from matplotlib.patches import Circle

        self._add(Circle(at, radius, facecolor=colour, edgecolor=BACKGROUND))

    def png(self) -> bytes:
        """This leaves the canvas empty."""
        from matplotlib.backends.backend_agg import FigureCanvasAgg

        file = io.BytesIO()
        agg = FigureCanvasAgg(self.figure)
        agg.print_png(file)  # type: ignore[no-untyped-call]
        # A figure is full of cycles, and its megabytes of pixels would wait for a full collection.
        self.figure.artists.clear()
        del agg.renderer
        return file.getvalue()

    def _add(self, artist: "Artist") -> None:
        self._layer += 1
        artist.set_transform(self._to_dots)
        artist.set_zorder(self._layer)
        self.figure.add_artist(artist)


def width_of(text: str, type_: Font = BODY) -> float:
    _load_matplotlib()
    from matplotlib.backends.backend_agg import RendererAgg

    ruler = RendererAgg(1, 1, _POINTS_AN_INCH * _SHARPNESS)  # type: ignore[no-untyped-call]
    size = ruler.get_text_width_height_descent(_legible(text), _font(type_), False)  # type: ignore[no-untyped-call]
    return float(size[0]) / _SHARPNESS


def fitted(text: str, room: float, type_: Font = BODY) -> str:
    """Shortened in the middle, since names that begin alike differ at the end."""
    whole = shown = _legible(text)
    kept = len(whole)
    while kept and (width := width_of(shown, type_)) > room:
        kept = max(0, min(kept - 1, int(kept * room / width)))
        tail = kept // 3
        shown = f"{whole[: kept - tail].rstrip()}…{whole[len(whole) - tail :].lstrip()}"
    return shown


def _legible(text: str) -> str:
    """On one line, with a box for each character that the font lacks."""
    seen = "".join(each for each in unicodedata.normalize("NFC", text) if unicodedata.category(each) not in _UNSEEN)
    return "".join(each if ord(each) in _glyphs() else "□" for each in " ".join(seen.split())[:_LONGEST_TEXT])


@cache
def _load_matplotlib() -> None:
    # Where HOME is not writable it keeps its font list in a temporary folder, which is fine, and warns at length.
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    import matplotlib

    # A matplotlibrc on the host could otherwise hand users' text to LaTeX.
    matplotlib.rcdefaults()


@cache
def _font_file(bold: bool) -> Path:
    """The font that comes with matplotlib, so that a picture is the same on every host."""
    _load_matplotlib()
    from matplotlib import get_data_path

    return Path(get_data_path(), "fonts", "ttf", "DejaVuSans-Bold.ttf" if bold else "DejaVuSans.ttf")


@cache
def _font(type_: Font) -> "FontProperties":
    from matplotlib.font_manager import FontProperties

    return FontProperties(fname=_font_file(type_.bold), size=type_.size)


@cache
def _glyphs() -> frozenset[int]:
    files = [_font_file(bold) for bold in (False, True)]
    from matplotlib.font_manager import get_font

    return frozenset.intersection(*(frozenset(get_font(file).get_charmap()) for file in files))
