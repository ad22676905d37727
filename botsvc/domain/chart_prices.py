"""Compares the price on an alert's chart with the price in the market that it trades."""

from collections.abc import Sequence
from decimal import Decimal

from botsvc.domain.amounts import HUNDRED, ONE, approximate, exact
from botsvc.domain.errors import Refusal
from botsvc.domain.markets import MarketName, Pair
from botsvc.domain.signals import Signal

_DOLLARS = ("FDUSD", "USDT", "USDC", "BUSD", "TUSD", "USD")
_OTHER_CURRENCIES = ("INR", "EUR", "GBP", "JPY", "KRW", "TRY", "BRL", "AUD", "CAD", "BTC", "ETH", "BNB")


def rate_currency(currency: str) -> str:
    """Return the currency whose exchange rates stand for this one. Every kind of dollar counts as USDT."""
    return "USDT" if currency in _DOLLARS else currency


def chart_currencies(chart: MarketName | None, pair: Pair) -> list[str]:
    """Return the currencies that the chart may be priced in. `chart` is None if it is the traded market's own.

    There are two only when the chart's name does not show its currency: the market's, and the dollar.
    """
    if chart is None:
        return [pair.quote]
    if chart.base:
        return [chart.letters.removeprefix(chart.base)]
    known = (pair.quote, *_DOLLARS, *_OTHER_CURRENCIES)
    named = next((each for each in known if chart.letters.endswith(each) and chart.letters != each), None)
    return [named] if named else [pair.quote, "USDT"]


def check_chart_price(
    signal: Signal, pair: Pair, market_price: Decimal, rates: Sequence[Decimal], most_percent: Decimal, hook_name: str
) -> None:
    """Refuse an entry whose chart price is more than `most_percent` from the market's at every one of `rates`.

    Each rate converts a currency that the chart may be priced in to the market's.
    """
    price = signal.chart_price
    if (
        not price
        or not rates
        or any(abs(price * rate / market_price - ONE) * HUNDRED <= most_percent for rate in rates)
    ):
        return
    chart = f" on {signal.chart_market.symbol}" if signal.chart_market else ""
    converted = "" if rates[0] == ONE else f" (about {approximate(price * rates[0])} {pair.quote})"
    raise Refusal(
        f"The alert's price, {exact(price)}{chart}{converted}, is more than {exact(most_percent)}% from the price of "
        f"{pair.symbol}, {exact(market_price)} {pair.quote}. The chart may be of another coin, unit or currency: "
        f"check the alert's symbol and the hook's map. /hook {hook_name} deviation changes this limit."
    )
