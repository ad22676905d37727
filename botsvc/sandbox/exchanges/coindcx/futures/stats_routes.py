"""CoinDCX's route for the statistics of a futures pair."""

from decimal import Decimal

from aiohttp import web

from botsvc.sandbox.exchanges.coindcx.futures.rules import PAIRS
from botsvc.sandbox.exchanges.coindcx.gateway import error
from botsvc.sandbox.exchanges.history import DAY, HOUR, MONTH, WEEK, History
from botsvc.sandbox.exchanges.routes import Route, SignedCall, SignedRoute
from botsvc.sandbox.exchanges.wire import Json, json_reply

# Unlike the other futures routes on the API host, this one is not under /exchange.
PATH = "/api/v1/derivatives/futures/data/stats"
WINDOWS = {"1H": HOUR, "1D": DAY, "1W": WEEK, "1M": MONTH}
LONG_PERCENT_BY_COUNT = Decimal("64.5")
LONG_PERCENT_BY_VALUE = Decimal("58.25")


class StatsRoutes:
    """The handler for a pair's price changes, highs and lows, and long and short shares."""

    def __init__(self, history: History) -> None:
        self._history = history

    def routes(self) -> list[Route]:
        # The reference has one sample that uses GET and one that uses POST.
        return [SignedRoute(method, PATH, "perp_stats", self.stats) for method in ("GET", "POST")]

    async def stats(self, call: SignedCall) -> web.Response:
        market = PAIRS.get(call.request.query.get("pair", ""))
        if market is None:
            return error(400, "Invalid Request")
        candles = {name: self._history.latest(market, seconds) for name, seconds in WINDOWS.items()}
        day, week = candles["1D"], candles["1W"]
        return json_reply(
            {
                "price_change_percent": {name: round((c.close / c.open - 1) * 100, 2) for name, c in candles.items()},
                "high_and_low": {
                    "1D": {"h": day.high, "l": day.low},
                    "1W": {"h": max(day.high, week.high), "l": min(day.low, week.low)},
                },
                "position": {
                    "count_percent": _shares(LONG_PERCENT_BY_COUNT),
                    "value_percent": _shares(LONG_PERCENT_BY_VALUE),
                },
            }
        )


def _shares(long: Decimal) -> Json:
    return {"long": long, "short": 100 - long}
