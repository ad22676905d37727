"""Cobidex's spot markets. Cobidex publishes their precisions and no other rule."""

from dataclasses import dataclass
from decimal import Decimal

from botsvc.sandbox.exchanges.model import SimMarket

MIN_NOTIONALS = {"USDT": Decimal(1), "BTC": Decimal("0.0001")}


@dataclass(frozen=True, kw_only=True)
class SpotMarket(SimMarket):
    """A spot market and its quantity step."""

    step: Decimal

    @property
    def name(self) -> str:
        return self.symbol.lower()


def _market(coin: str, quote: str, price: str, *, tick: str, step: str) -> SpotMarket:
    return SpotMarket(
        coin=coin,
        quote=quote,
        opening_price=Decimal(price),
        price_step=Decimal(tick),
        min_notional=MIN_NOTIONALS[quote],
        fee_rate=Decimal("0.001"),
        fee_in_quote=False,
        takes_market_orders=True,
        step=Decimal(step),
    )


# Every perpetual has a market here with the same tick, so that set_price(), bid() and ask() serve both sides.
MARKETS = {
    market.name: market
    for market in (
        _market("BTC", "USDT", "60000", tick="0.1", step="0.00001"),
        _market("ETH", "USDT", "2500", tick="0.01", step="0.0001"),
        _market("LUNA", "USDT", "0.4", tick="0.0001", step="0.01"),
        _market("XRP", "USDT", "2.5", tick="0.0001", step="0.1"),
        _market("ETH", "BTC", "0.04166", tick="0.000001", step="0.001"),
    )
}
