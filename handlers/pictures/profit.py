"""Draws profit and loss as a bar chart, by period or by name."""

import math
from collections.abc import Sequence
from decimal import Decimal
from itertools import accumulate

from botsvc.domain.amounts import ONE, ZERO, signed_money
from handlers.pictures.canvas import (
    BACKGROUND,
    BELOW_TITLE,
    BLUE,
    GREEN,
    GRID,
    LEFT,
    MUTED,
    RED,
    RIGHT,
    SMALL,
    STRONG,
    WIDTH,
    Canvas,
    Font,
    Pen,
    fitted,
    width_of,
)
from handlers.pictures.scale import Scale, ticks

Bars = Sequence[tuple[str, Decimal]]

_TOTAL_FONT = Font(15, bold=True)
_RUNNING_TOTAL_PEN = Pen(BLUE, 2.2)
_TOP = BELOW_TITLE + 28
_PLOT_HEIGHT = 200
_ROW_HEIGHT = 22
_MAX_LABEL_WIDTH = 124
_MAX_BAR_WIDTH = 44
_GAP = 8
# Keeps the bar of a tiny amount visible.
_MIN_BAR_LENGTH = 1.5


def draw_profit(title: str, bars: Bars, currency: str, running_total: bool) -> bytes:
    """Return a PNG of the bars and their total.

    The bars keep their order: left to right with a running total, and otherwise top to bottom.
    """
    if not bars:
        raise ValueError("A chart needs at least one bar.")
    # Round away the tiny remainders of divisions, which would be printed with dozens of zeros.
    bars = [(label, Decimal(f"{amount:.8f}")) for label, amount in bars]
    canvas = _by_period(title, bars) if running_total else _by_name(title, bars)
    total = sum((amount for _, amount in bars), ZERO)
    figure = f"Total {signed_money(total)}"
    unit = fitted(currency, RIGHT - LEFT - width_of(figure, _TOTAL_FONT) - _GAP, _TOTAL_FONT)
    canvas.text((LEFT, BELOW_TITLE + 8), f"{figure} {unit}", _TOTAL_FONT, _colour(total))
    return canvas.png()


def _by_period(title: str, bars: Bars) -> Canvas:
    amounts = [amount for _, amount in bars]
    totals = list(accumulate(amounts))
    low, high = _range([*amounts, *totals])
    amount_ticks = ticks(low, high) if any(amounts) else {ZERO: "0"}
    left = LEFT + max(map(width_of, amount_ticks.values())) + _GAP
    slot = (RIGHT - left) / len(bars)
    xs = [left + slot * (index + 0.5) for index in range(len(bars))]
    has_figures = all(width_of(signed_money(amount), SMALL) + 4 <= slot for amount in amounts)
    bottom = _TOP + _PLOT_HEIGHT
    legend = bottom + (58 if has_figures else 42)
    canvas = Canvas(title, legend + 16)
    scale = Scale(low, high, bottom, _TOP + 6)

    for amount, text in amount_ticks.items():
        y = scale.at(amount)
        canvas.line([(left, y), (RIGHT, y)], Pen(GRID if amount else MUTED))
        canvas.text((left - _GAP, y), text, colour=MUTED, align="right")
    half = min(slot * 0.76, _MAX_BAR_WIDTH) / 2
    for x, amount in zip(xs, amounts, strict=True):
        start, end = _extent(scale, amount)
        canvas.boxes([((x - half, start), (x + half, end))], _colour(amount))
        if has_figures:
            canvas.text((x, bottom + 35), signed_money(amount), SMALL, _colour(amount), "center")
    points = [(x, scale.at(total)) for x, total in zip(xs, totals, strict=True)]
    canvas.line(points, Pen(BACKGROUND, _RUNNING_TOTAL_PEN.width + 1.6))
    canvas.line(points, _RUNNING_TOTAL_PEN)
    canvas.dot(points[-1], 4.5, BLUE)

    _label_periods(canvas, [label for label, _ in bars], xs, slot, bottom)
    canvas.line([(left, legend), (left + 22, legend)], _RUNNING_TOTAL_PEN)
    canvas.dot((left + 22, legend), 4.5, BLUE)
    canvas.text((left + 32, legend), "Running total", colour=BLUE)
    return canvas


def _label_periods(canvas: Canvas, labels: Sequence[str], xs: Sequence[float], slot: float, bottom: float) -> None:
    """Label the latest period, and as many earlier ones as fit at even intervals."""
    labels = [fitted(label, _MAX_LABEL_WIDTH) for label in labels]
    widths = [width_of(label) for label in labels]
    # A label at an edge is moved in, towards its neighbour.
    label_xs = [min(max(x, 2 + width / 2), WIDTH - 2 - width / 2) for x, width in zip(xs, widths, strict=True)]
    stride = math.ceil((max(widths) + _GAP + xs[-1] - label_xs[-1] + label_xs[0] - xs[0]) / slot)
    for index in range(len(labels) - 1, -1, -stride):
        canvas.line([(xs[index], bottom + 3), (xs[index], bottom + 8)], Pen(MUTED))
        canvas.text((label_xs[index], bottom + 18), labels[index], colour=MUTED, align="center")


def _by_name(title: str, bars: Bars) -> Canvas:
    bottom = _TOP + _ROW_HEIGHT * len(bars)
    canvas = Canvas(title, bottom + _GAP)
    labels = [fitted(label, _MAX_LABEL_WIDTH) for label, _ in bars]
    amounts = [amount for _, amount in bars]
    left = LEFT + max(map(width_of, labels)) + _GAP
    right = RIGHT - max(width_of(signed_money(amount), STRONG) for amount in amounts) - _GAP
    scale = Scale(*_range(amounts), left, right)
    for index, (label, amount) in enumerate(zip(labels, amounts, strict=True)):
        y = _TOP + _ROW_HEIGHT * (index + 0.5)
        start, end = _extent(scale, amount)
        canvas.line([(LEFT, y - _ROW_HEIGHT / 2), (RIGHT, y - _ROW_HEIGHT / 2)], Pen(GRID))
        canvas.text((LEFT, y), label)
        canvas.boxes([((start, y - 7), (end, y + 7))], _colour(amount))
        canvas.text((RIGHT, y), signed_money(amount), STRONG, _colour(amount), "right")
    canvas.line([(scale.at(ZERO), _TOP), (scale.at(ZERO), bottom)], Pen(MUTED))
    return canvas


def _range(amounts: Sequence[Decimal]) -> tuple[Decimal, Decimal]:
    return (min(ZERO, *amounts), max(ZERO, *amounts)) if any(amounts) else (-ONE, ONE)


def _extent(scale: Scale, amount: Decimal) -> tuple[float, float]:
    """Return the coordinates at which an amount's bar starts and ends."""
    start = scale.at(ZERO)
    length = scale.at(amount) - start
    return start, start + (math.copysign(max(abs(length), _MIN_BAR_LENGTH), length) if amount else 0)


def _colour(amount: Decimal) -> str:
    return GREEN if amount > 0 else RED if amount < 0 else MUTED
