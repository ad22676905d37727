"""Converts between assets at the spot markets' last prices."""

import asyncio
from collections.abc import Collection, Mapping
from contextlib import suppress
from decimal import Decimal

from botsvc.domain.amounts import ONE
from botsvc.domain.markets import MarketKind, Pair
from botsvc.exchanges.data_ports import ListsPrices
from botsvc.exchanges.errors import ExchangeError
from botsvc.services.base.context import ServiceContext, underlying_venue

_MAX_AGE_SECONDS = 60.0
_TIMEOUT_SECONDS = 3
_BRIDGE_CURRENCY = "USDT"


async def conversion_rates(
    context: ServiceContext, assets: Collection[str], currency: str, exchange: str
) -> dict[str, Decimal]:
    """Return each asset's price in `currency`, leaving out assets that no exchange prices.

    The prices of `exchange` are used first, and those of the others only for what it lacks. The result always includes
    `currency` itself.
    """
    prices: dict[Pair, Decimal] = {}
    rates = {currency: ONE}
    for name in sorted(context.exchanges, key=lambda name: name != exchange):
        if rates.keys() >= set(assets):
            break
        venue = context.exchanges[name].venues.get(MarketKind.SPOT)
        if venue and isinstance(source := underlying_venue(venue), ListsPrices):
            with suppress(ExchangeError, TimeoutError):
                async with asyncio.timeout(_TIMEOUT_SECONDS):
                    prices = await source.last_prices(_MAX_AGE_SECONDS) | prices
        rates = {asset: rate for asset in assets if (rate := _rate(prices, asset, currency))} | rates
    return rates


def _rate(prices: Mapping[Pair, Decimal], asset: str, currency: str) -> Decimal | None:
    """Return the rate from the direct market, the inverse market, or by way of the bridge currency."""
    if asset == currency:
        return ONE
    if direct := prices.get(Pair(asset, currency)):
        return direct
    if inverse := prices.get(Pair(currency, asset)):
        return ONE / inverse
    if _BRIDGE_CURRENCY in (asset, currency):
        return None
    to_bridge, from_bridge = _rate(prices, asset, _BRIDGE_CURRENCY), _rate(prices, _BRIDGE_CURRENCY, currency)
    return to_bridge * from_bridge if to_bridge and from_bridge else None
