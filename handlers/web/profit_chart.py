"""Computes the geometry of the dashboard's SVG profit chart.

x is in percent and y is in pixels, so the chart fills any width while its text keeps its size.
"""

from dataclasses import dataclass
from decimal import Decimal
from itertools import accumulate

from botsvc.domain.amounts import ZERO
from botsvc.domain.reports import PnlReport
from handlers.pictures.scale import Scale, ticks

_TOP, _BOTTOM = 10, 250
_BAR_SHARE = 0.64
_MIN_BAR_HEIGHT = 1.5
_LABELS = 3


@dataclass(frozen=True)
class Bar:
    """One period's bar. `middle` is the x of its centre, and `total_at` is the y of the running total."""

    label: str
    amount: Decimal
    # The running total, including this bar.
    total: Decimal
    middle: float
    top: float
    height: float
    total_at: float
    is_labelled: bool


@dataclass(frozen=True)
class Chart:
    """The bars and grid of a chart. `zero` is the y of the zero line."""

    bars: list[Bar]
    bar_width: float
    zero: float
    # The label of each grid line, by its y.
    grid: dict[float, str]

    @property
    def line(self) -> str:
        """The running total, as the points of an SVG polyline."""
        return " ".join([f"0,{self.zero}", *(f"{bar.middle},{bar.total_at}" for bar in self.bars)])


def draw(report: PnlReport) -> Chart:
    """Lay out a report that is grouped by time, and has at least one result that is not zero."""
    amounts = [result.net for _, result in report.rows]
    totals = list(accumulate(amounts))
    low, high = min(ZERO, *amounts, *totals), max(ZERO, *amounts, *totals)
    scale = Scale(low, high, _BOTTOM, _TOP)
    zero, slot, label_stride = scale.at(ZERO), 100 / len(amounts), len(amounts) // _LABELS
    bars = []
    for index, ((label, result), total) in enumerate(zip(report.rows, totals, strict=True)):
        height = max(abs(scale.at(result.net) - zero), _MIN_BAR_HEIGHT) if result.net else 0
        bars.append(
            Bar(
                label=label,
                amount=result.net,
                total=total,
                middle=round((index + 0.5) * slot, 2),
                top=round(zero - height if result.net > 0 else zero, 1),
                height=round(height, 1),
                total_at=round(scale.at(total), 1),
                is_labelled=(len(amounts) - 1 - index) % label_stride == 0,
            )
        )
    grid = {round(scale.at(amount), 1): text for amount, text in ticks(low, high).items()}
    return Chart(bars, round(slot * _BAR_SHARE, 2), round(zero, 1), grid)
