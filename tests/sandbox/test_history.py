from datetime import UTC, datetime
from decimal import Decimal as D
from itertools import pairwise

import pytest

from botsvc.sandbox.exchanges.clock import Clock
from botsvc.sandbox.exchanges.coindcx.markets import LISTINGS
from botsvc.sandbox.exchanges.history import DAY, HOUR, MINUTE, MONTH, WEEK, History
from botsvc.sandbox.exchanges.prices import Prices

BTC = LISTINGS["BTCUSDT"]


class StoppedClock(Clock):
    def now(self):
        return datetime(2026, 3, 18, 10, 20, 30, tzinfo=UTC).timestamp() + self.offset_seconds


def history(prices=None, clock=None):
    return History(prices or Prices(LISTINGS.values()), clock or StoppedClock())


@pytest.mark.parametrize("symbol", ["BTCUSDT", "PEPEUSDT"])
@pytest.mark.parametrize("interval", [MINUTE, 4 * HOUR, DAY, WEEK, MONTH])
def test_candles_join_up_and_end_at_the_current_price(symbol, interval):
    market, prices = LISTINGS[symbol], Prices(LISTINGS.values())
    prices.mids[symbol] *= 2
    candles = history(prices).candles(market, interval, 60)
    assert (len(candles), candles[-1].close) == (60, market.opening_price * 2)
    assert all(earlier.close == later.open for earlier, later in pairwise(candles))
    assert len({candle.close for candle in candles}) > 3
    for candle in candles:
        assert candles[-1].close / 3 < candle.low <= min(candle.open, candle.close)
        assert max(candle.open, candle.close) <= candle.high < candles[-1].close * 3
        assert candle.volume > 0
        assert not candle.high % market.price_step


def test_intervals_agree_and_the_past_holds_still():
    clock = StoppedClock()
    past = history(clock=clock)
    hour, _ = past.candles(BTC, HOUR, 2)
    minutes = past.candles(BTC, MINUTE, 500, since=hour.start, until=hour.start + HOUR - 1)
    assert (len(minutes), minutes[0].open, minutes[-1].close) == (60, hour.open, hour.close)
    assert history().candles(BTC, HOUR, 2)[0] == hour
    clock.offset_seconds = DAY
    assert past.candles(BTC, HOUR, 1, until=hour.start) == [hour]


def test_weeks_and_months_follow_the_calendar():
    def starts(interval):
        return [f"{datetime.fromtimestamp(c.start, UTC):%m-%d %H}" for c in history().candles(BTC, interval, 3)]

    assert starts(WEEK) == ["03-02 00", "03-09 00", "03-16 00"]
    assert starts(MONTH) == ["01-01 00", "02-01 00", "03-01 00"]


def test_trades_are_repeatable_and_near_the_price():
    trades = history().trades(BTC, 50, BTC.step)
    assert trades == history().trades(BTC, 50, BTC.step)
    assert {trade.taker for trade in trades} == {"buy", "sell"}
    assert all(abs(trade.price - 60000) < 30 and not trade.quantity % D("0.00001") for trade in trades)
    assert all(later.milliseconds > earlier.milliseconds for later, earlier in pairwise(trades))
