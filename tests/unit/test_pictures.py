"""Charts, judged by their pixels and by the text that their figures hold."""

import asyncio
import io
import re
import subprocess
import sys
import threading
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from itertools import combinations, pairwise
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageChops

from botsvc.domain.market_data import Candle
from handlers.pictures.candles import Level, draw_candles
from handlers.pictures.canvas import BLUE, GREEN, RED, WIDTH, Canvas
from handlers.pictures.profit import draw_profit
from handlers.pictures.render_thread import render_in_thread
from handlers.pictures.scale import spread

pytestmark = pytest.mark.filterwarnings("error")

KINDS = ("entry", "stop_loss", "take_profit", "liquidation", "order")


class Picture:
    def __init__(self, png, artists):
        self.image = Image.open(io.BytesIO(png), formats=["PNG"]).convert("RGB")
        self.lines = [each for each in artists if hasattr(each, "get_xydata")]
        self.labels = [each for each in artists if hasattr(each, "get_text") and each.get_text()]
        self.texts = [each.get_text() for each in self.labels]

    def box(self, colour):
        """Return the left, top, right and bottom of that colour's pixels."""
        difference = ImageChops.difference(self.image, Image.new("RGB", self.image.size, colour))
        return difference.convert("L").point(lambda value: 255 * (value == 0)).getbbox()

    def place(self, part):
        (label,) = [each for each in self.labels if part in each.get_text()]
        return label.get_position()

    def check_readable(self):
        boxes = [(each.get_text(), each.get_window_extent()) for each in self.labels]
        assert [(a, b) for (a, one), (b, other) in combinations(boxes, 2) if one.padded(-1).overlaps(other)] == []
        for text, box in boxes:
            assert 0 <= box.x0 < box.x1 <= self.image.width, text
            assert 0 <= box.y0 < box.y1 <= self.image.height, text
        dots_a_point = self.labels[0].figure.dpi / 72
        assert min(each.get_fontsize() for each in self.labels) * dots_a_point * 360 / self.image.width >= 12


@pytest.fixture
def look(monkeypatch):
    figures, png = [], Canvas.png
    monkeypatch.setattr(Canvas, "png", lambda canvas: figures.append(list(canvas.figure.artists)) or png(canvas))
    return lambda drawn: Picture(drawn, figures[-1])


def rising(last="60000", count=60, minutes=60):
    """Return candles that each gain a thousandth of the last price."""
    step, start = Decimal(last) / 1000, datetime(2026, 3, 1, 7, tzinfo=UTC)
    closes = [Decimal(last) - step * back for back in reversed(range(count))]
    return [
        Candle(start + timedelta(minutes=minutes * index), close - step, close, close - step, close)
        for index, close in enumerate(closes)
    ]


def days(*amounts):
    return [(f"{day} Mar", Decimal(amount)) for day, amount in enumerate(amounts, start=1)]


@pytest.mark.parametrize(("last", "count"), [("0.00000912", 60), ("5,400,000", 60), ("112,345.5", 1)])
def test_prices_are_spelt_plainly(look, last, count):
    picture = look(draw_candles("Chart", rising(last.replace(",", ""), count), [], UTC))
    figures = [text for text in picture.texts if re.fullmatch(r"[\d,.]+", text)]
    assert last in figures
    assert 3 <= len(figures) <= 6
    assert all(0.9 < float(each.replace(",", "")) / float(last.replace(",", "")) <= 1 for each in figures)
    picture.check_readable()


def test_candles_run_from_old_to_new_in_their_directions_colour(look):
    first, second = rising(count=2)
    fall = Candle(second.opened_at, first.close, first.close, first.close - 120, first.close - 120)
    picture = look(draw_candles("Chart", [fall, first], [], UTC))
    green, red = picture.box(GREEN), picture.box(RED)
    assert green[2] < red[0]
    assert green[1] == red[1]
    assert (red[3] - red[1]) / (green[3] - green[1]) == pytest.approx(2, abs=0.05)
    assert "59,820" in picture.texts


def test_price_that_never_moved_is_still_drawn(look):
    still = Candle(datetime(2026, 3, 1, tzinfo=UTC), *[Decimal(1)] * 4)
    picture = look(draw_candles("Chart", [still], [], UTC))
    assert picture.box(GREEN)
    picture.check_readable()


def test_times_are_the_users_and_long_spans_show_dates(look):
    assert {"12:30", "1 Mar", "IST"} <= set(look(draw_candles("", rising(count=1), [], ZoneInfo("Asia/Kolkata"))).texts)
    assert {"9 Mar", "20 Apr", "2026"} <= set(look(draw_candles("", rising(minutes=1440), [], UTC)).texts)


def test_crowded_levels_keep_their_order_and_differ_by_sign_and_line(look):
    levels = [Level(f"level {index}", 60000 - Decimal(index + 1) / 3, kind) for index, kind in enumerate(KINDS)]
    picture = look(draw_candles("Chart", rising(), levels, UTC))
    picture.check_readable()
    heights = [picture.place(level.label)[1] for level in levels]
    assert heights == sorted(heights)
    assert "59,999.67" in picture.texts
    assert len({text[0] for text in picture.texts if "level" in text}) == len(KINDS)
    assert len({str(line._unscaled_dash_pattern) for line in picture.lines if line.get_linewidth() > 1}) == len(KINDS)


def test_far_levels_become_arrows_and_leave_the_candles_their_height(look):
    levels = [Level("Target", Decimal(90000), "take_profit"), Level("Liquidation", Decimal(30000), "liquidation")]
    bare, picture = (look(draw_candles("Chart", rising(), each, UTC)) for each in ([], levels))
    (_, top, _, bottom), (_, bare_top, _, bare_bottom) = picture.box(GREEN), bare.box(GREEN)
    assert bottom - top == bare_bottom - bare_top
    dots = picture.image.width / WIDTH
    assert picture.place("▲ Target at 90,000 (+50.0%)")[1] * dots < top
    assert picture.place("▼ Liquidation at 30,000 (−50.0%)")[1] * dots > bottom


def test_of_too_many_levels_the_most_important_are_named_and_the_rest_counted(look):
    orders = [Level("Buy", Decimal(price), "order") for price in (*range(59000, 60000, 50), *range(40000, 40010))]
    grave = [Level("Stop", Decimal(56000), "stop_loss"), Level("Liquidation", Decimal(100), "liquidation")]
    picture = look(draw_candles("Chart", rising(), [*orders, *grave], UTC))
    named = {"✖ Stop", "▼ Liquidation at 100 (−99.8%)", "▼ and 9 more", "Lines without a label: 13"}
    assert named <= set(picture.texts)
    picture.check_readable()


@given(st.lists(st.integers(-50, 350), max_size=10))
def test_spread_labels_stay_apart_and_within_bounds(wanted):
    places = spread(sorted(wanted), 30, 0, 300)
    assert len(places) == len(wanted)
    assert all(gap > 29.999 for gap in (b - a for a, b in pairwise(places)))
    assert all(-0.001 < place < 300.001 for place in places)


def test_users_text_stays_text(look, caplog):
    typed, long = "$\\a_$日\n\u202e\x00", "a hook with a name that goes on " * 9
    levels = [Level(typed, Decimal(59000), "order"), *(Level(long, Decimal(price), "entry") for price in (1, 58000))]
    bars = [(typed, Decimal(1)), (long, Decimal(-2))]
    for picture in (
        look(draw_candles(typed + long, rising(), levels, UTC)),
        look(draw_profit(typed + long, bars, typed + long, True)),
        look(draw_profit(typed + long, bars, typed, False)),
    ):
        assert picture.texts[0].startswith("$\\a_$□ □a hook")
        picture.check_readable()
    assert [record for record in caplog.records if record.levelname == "WARNING"] == []


def test_line_is_the_running_total_of_the_bars(look):
    picture = look(draw_profit("Profit", days(100, -300, 50), "USDT", True))
    assert {"Total −150.00 USDT", "+100.00", "−300.00", "+50.00"} <= set(picture.texts)
    line = next(each for each in picture.lines if each.get_color() == BLUE)
    first, second, third = line.get_ydata()
    assert second > first
    assert (second - first) / (second - third) == pytest.approx(300 / 50)


def test_bars_by_name_grow_both_ways_from_zero_in_proportion(look):
    picture = look(draw_profit("By hook", [("trend", Decimal(200)), ("dips", Decimal(-100))], "USDT", False))
    assert picture.place("trend")[1] == picture.place("+200.00")[1] < picture.place("dips")[1]
    dots = picture.image.width / WIDTH
    picture.image = picture.image.crop((0, 60 * dots, picture.image.width - 75 * dots, picture.image.height))
    green, red = picture.box(GREEN), picture.box(RED)
    assert 0 <= green[0] - red[2] <= 2 * dots
    assert (green[2] - green[0]) / (red[2] - red[0]) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("running_total", [True, False])
@pytest.mark.parametrize(
    ("bars", "total", "colours"),
    [
        (days("0.00000912"), "+0.00000912", [GREEN]),
        (days(*[0] * 6, "-1e-27"), "0.00", []),
        (days(*[-200000] * 31), "−6,200,000.00", [RED]),
    ],
)
def test_one_bar_only_zeros_and_a_month_of_losses_are_readable(look, bars, total, colours, running_total):
    picture = look(draw_profit("Profit", bars, "INR", running_total))
    assert {f"Total {total} INR", bars[-1][0]} <= set(picture.texts)
    assert [colour for colour in (GREEN, RED) if picture.box(colour)] == colours
    picture.check_readable()


def test_nothing_to_draw_is_an_error():
    with pytest.raises(ValueError, match="at least one candle"):
        draw_candles("Chart", [], [], UTC)
    with pytest.raises(ValueError, match="at least one bar"):
        draw_profit("Profit", [], "USDT", True)


def test_matplotlib_loads_late_and_quietly_with_no_home_and_a_strange_configuration(tmp_path):
    (tmp_path / "matplotlibrc").write_text("text.usetex: True")
    script = """
import sys, decimal
from handlers.pictures import candles, profit, render_thread
assert "matplotlib" not in sys.modules
sys.stdout.buffer.write(profit.draw_profit("Profit", [("Today", decimal.Decimal(1))], "USDT", True))
assert "matplotlib.pyplot" not in sys.modules
"""
    # Not even root can make a folder inside a file.
    environment = {"HOME": str(tmp_path / "matplotlibrc"), "MATPLOTLIBRC": str(tmp_path), "TMPDIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert (done.stderr, done.stdout[:4]) == (b"", b"\x89PNG")


async def test_loop_runs_during_a_picture_and_the_next_waits_even_if_its_caller_left():
    loop, started, release, events = asyncio.get_running_loop(), asyncio.Event(), threading.Event(), []

    def slow():
        loop.call_soon_threadsafe(started.set)
        events.append(release.wait(5))
        return b"slow"

    first = asyncio.create_task(render_in_thread(slow))
    await started.wait()
    first.cancel()
    second = asyncio.create_task(render_in_thread(lambda: events.append("second") or b"second"))
    await asyncio.wait([second], timeout=0.05)
    release.set()
    assert await second == b"second"
    assert events == [True, "second"]


async def test_failed_picture_reaches_its_caller_and_stops_no_other():
    with pytest.raises(ValueError, match="at least one bar"):
        await render_in_thread(lambda: draw_profit("Profit", [], "USDT", True))
    assert await render_in_thread(lambda: b"next") == b"next"
