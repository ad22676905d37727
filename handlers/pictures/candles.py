"""Draws a candlestick chart, with the user's own price levels."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, tzinfo
from decimal import Decimal
from typing import Literal

from botsvc.domain.amounts import ONE, approximate, exact
from botsvc.domain.market_data import Candle
from handlers.pictures.canvas import (
    BACKGROUND,
    BELOW_TITLE,
    BLUE,
    FOREGROUND,
    GREEN,
    GRID,
    LEFT,
    MUTED,
    RED,
    RIGHT,
    SMALL,
    STRONG,
    Canvas,
    Pen,
    fitted,
    width_of,
)
from handlers.pictures.scale import Scale, spread, ticks, time_ticks


@dataclass(frozen=True)
class Level:
    """A price to mark on the chart with a labelled line."""

    label: str
    price: Decimal
    kind: Literal["entry", "stop_loss", "take_profit", "liquidation", "order"]


# The symbol and line style of each kind of level. When there are too many levels to label, earlier kinds come first.
_STYLES = {
    "liquidation": ("⚠", Pen("#8a1fa8", 2.4, (5, 1))),
    "stop_loss": ("✖", Pen("#b8430a", 1.6, (3.5, 2.5))),
    "take_profit": ("★", Pen("#17742f", 1.6, (6, 2, 1.2, 2))),
    "entry": ("●", Pen(BLUE, 1.6)),
    "order": ("◆", Pen(MUTED, 1.6, (1, 1.8))),
}
_LAST_PRICE = Pen(FOREGROUND, 0.6)

# A level widens the scale by at most this share of the candles' range, on each side.
_MAX_SCALE_EXTENSION = Decimal("0.6")
_MAX_TAGS = 8
_MAX_ARROWS = 3
_PLOT_HEIGHT = 250
_TAG_HEIGHT = 33
_MAX_LABEL_WIDTH = 98
_LEADER_WIDTH = 16
_ROW_HEIGHT = 19
_TIMES_HEIGHT = 38
_MAX_SLOT_WIDTH = 28


def draw_candles(title: str, candles: Sequence[Candle], levels: Sequence[Level], zone: tzinfo) -> bytes:
    """Return a PNG of the candles, with the last price and the levels marked.

    A level near the candles gets a line. One that is too far away is listed above or below the plot, with an arrow.
    """
    if not candles:
        raise ValueError("A chart needs at least one candle.")
    candles = sorted(candles, key=lambda candle: candle.opened_at)
    last = candles[-1].close
    low, high = _range(candles)
    extension = (high - low) * _MAX_SCALE_EXTENSION
    ranked = sorted(levels, key=lambda level: (list(_STYLES).index(level.kind), abs(level.price - last)))
    above = [level for level in ranked if level.price > high + extension]
    below = [level for level in ranked if level.price < low - extension]
    near = [level for level in ranked if low - extension <= level.price <= high + extension]
    tagged = near[:_MAX_TAGS]

    top = BELOW_TITLE + _ROW_HEIGHT * min(len(above), _MAX_ARROWS)
    bottom = top + max(_PLOT_HEIGHT, _TAG_HEIGHT * (len(tagged) + 1))
    foot = bottom + _ROW_HEIGHT * min(len(below), _MAX_ARROWS)
    canvas = Canvas(title, foot + _TIMES_HEIGHT + (_ROW_HEIGHT if near != tagged else 0))
    prices = [low, high, *(level.price for level in near)]
    scale = Scale(min(prices), max(prices), bottom - 12, top + 12)
    tags = sorted([(last, None), *((level.price, level) for level in tagged)], key=lambda tag: -tag[0])
    tag_ys = spread([scale.at(price) for price, _ in tags], _TAG_HEIGHT, top + 16, bottom - 16)
    price_ticks = _free_ticks(scale, tag_ys)
    figures = _aligned(price_ticks | {price: _format_price(price) for price, _ in tags})
    margin = max(
        *(width_of(figure, STRONG) for figure in figures.values()),
        *(width_of(_level_label(level), SMALL) for level in tagged),
        0,
    )

    plot = _Plot(canvas, scale, RIGHT - margin - _LEADER_WIDTH, len(candles))
    for price in price_ticks:
        plot.tick(price, figures[price])
    plot.times([candle.opened_at.astimezone(zone) for candle in candles], top, bottom, foot)
    for level in reversed(near):
        plot.across(level.price, _STYLES[level.kind][1])
    plot.across(last, _LAST_PRICE)
    plot.candles(candles)
    for (price, tagged_level), y in zip(tags, tag_ys, strict=True):
        plot.tag(price, figures[price], tagged_level, y)
    _arrows(canvas, "▲", above, last, BELOW_TITLE)
    _arrows(canvas, "▼", below, last, bottom)
    if near != tagged:
        note = f"Lines without a label: {len(near) - len(tagged)}"
        canvas.text((LEFT, foot + _TIMES_HEIGHT + 6), note, SMALL, MUTED)
    return canvas.png()


class _Plot:
    """The area of the candles, and a margin on its right for prices, so that no label covers a candle."""

    def __init__(self, canvas: Canvas, scale: Scale, right: float, count: int) -> None:
        self._canvas = canvas
        self._scale = scale
        self._right = right
        self._margin = right + _LEADER_WIDTH
        self._slot = min((right - LEFT) / count, _MAX_SLOT_WIDTH)
        self._xs = [(LEFT + right) / 2 + self._slot * (index - (count - 1) / 2) for index in range(count)]

    def across(self, price: Decimal, pen: Pen) -> None:
        """Draw a horizontal line at a price."""
        y = self._scale.at(price)
        self._canvas.line([(LEFT, y), (self._right, y)], pen)

    def tick(self, price: Decimal, figure: str) -> None:
        self.across(price, Pen(GRID))
        self._canvas.text((self._margin, self._scale.at(price)), figure, colour=MUTED)

    def times(self, times: Sequence[datetime], top: float, bottom: float, foot: float) -> None:
        """Draw the time axis, skipping any label that would overlap the one before it."""
        free_from, previous_coarse = 0.0, ""
        for index, (fine, coarse) in time_ticks(times).items():
            half = max(width_of(fine), width_of(coarse, SMALL)) / 2
            x = self._xs[index]
            if x - half < free_from:
                continue
            self._canvas.line([(x, top), (x, bottom)], Pen(GRID))
            self._canvas.text((x, foot + 11), fine, colour=MUTED, align="center")
            if coarse != previous_coarse:
                self._canvas.text((x, foot + 27), coarse, SMALL, MUTED, "center")
            free_from, previous_coarse = x + half + 6, coarse
        zone = fitted(times[-1].tzname() or "", RIGHT - free_from, SMALL)
        self._canvas.text((RIGHT, foot + 27), zone, SMALL, MUTED, "right")

    def candles(self, candles: Sequence[Candle]) -> None:
        body, wick = self._slot * 0.38, min(self._slot * 0.13, 0.8)
        for colour, rising in ((GREEN, True), (RED, False)):
            boxes = []
            for x, candle in zip(self._xs, candles, strict=True):
                if (candle.close >= candle.open) == rising:
                    upper, lower = sorted((self._scale.at(candle.open), self._scale.at(candle.close)))
                    boxes.append(((x - wick, self._scale.at(candle.high)), (x + wick, self._scale.at(candle.low))))
                    boxes.append(((x - body, upper - 0.7), (x + body, lower + 0.7)))
            self._canvas.boxes(boxes, colour)

    def tag(self, price: Decimal, figure: str, level: Level | None, y: float) -> None:
        """Draw a level's label and price in the margin, or the last price if `level` is None."""
        colour = _STYLES[level.kind][1].colour if level else FOREGROUND
        self._canvas.line([(self._right, self._scale.at(price)), (self._margin - 3, y)], Pen(colour))
        if level:
            self._canvas.text((self._margin, y - 7), _level_label(level), SMALL, colour)
            self._canvas.text((self._margin, y + 7), figure, STRONG, colour)
        else:
            self._canvas.boxes([((self._margin - 4, y - 11), (RIGHT + 4, y + 11))], FOREGROUND)
            self._canvas.text((self._margin, y), figure, STRONG, BACKGROUND)


def _arrows(canvas: Canvas, arrow: str, ranked: Sequence[Level], last: Decimal, top: float) -> None:
    """Draw a row for each level that is off the scale, or a count of those that do not fit."""
    named = ranked if len(ranked) <= _MAX_ARROWS else ranked[: _MAX_ARROWS - 1]
    rows = []
    for level in sorted(named, key=lambda level: -level.price):
        distance = f" ({(level.price - last) / last:+,.1%})".replace("-", "−") if last else ""
        figures = f"at {_format_price(level.price)}{distance}"
        label = fitted(level.label, RIGHT - LEFT - width_of(f"{arrow} {figures}", STRONG) - 8, STRONG)
        rows.append((f"{arrow} {label} {figures}", _STYLES[level.kind][1].colour))
    if named != ranked:
        rows.append((f"{arrow} and {len(ranked) - len(named)} more", MUTED))
    for index, (text, colour) in enumerate(rows):
        canvas.text((LEFT, top + _ROW_HEIGHT * (index + 0.5)), text, STRONG, colour)


def _range(candles: Sequence[Candle]) -> tuple[Decimal, Decimal]:
    prices = [price for candle in candles for price in (candle.open, candle.high, candle.low, candle.close)]
    low, high = min(prices), max(prices)
    if low < high:
        return low, high
    padding = abs(low) / 100 or ONE
    return low - padding, high + padding


def _free_ticks(scale: Scale, tag_ys: Sequence[float]) -> dict[Decimal, str]:
    """Return the price ticks that no tag covers, using finer ticks if too few remain to show the scale."""
    for max_ticks in (5, 10):
        free = {
            price: figure
            for price, figure in ticks(scale.low, scale.high, max_ticks).items()
            if all(abs(scale.at(price) - tag_y) > _TAG_HEIGHT / 2 + 7 for tag_y in tag_ys)
        }
        if len(free) > 1:
            break
    return free


def _aligned(figures: dict[Decimal, str]) -> dict[Decimal, str]:
    """Pad prices below 1 to the same length, or 0.0000094 would look smaller than 0.00000922."""
    longest = max(map(len, figures.values()))
    return {price: figure.ljust(longest, "0") if 0 < price < 1 else figure for price, figure in figures.items()}


def _level_label(level: Level) -> str:
    return fitted(f"{_STYLES[level.kind][0]} {level.label}", _MAX_LABEL_WIDTH, SMALL)


def _format_price(price: Decimal) -> str:
    """Format a price, rounding a long one: an average entry price can have dozens of digits."""
    return approximate(price) if len(price.normalize().as_tuple().digits) > 7 else exact(price)
