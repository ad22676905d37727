"""What one asset is worth in another, by spot markets' last prices."""

import asyncio
from collections.abc import Collection, Mapping
from contextlib import suppress
from decimal import Decimal

from botsvc.domain.amounts import ONE
from botsvc.domain.markets import MarketKind, Pair
from botsvc.exchanges.data_ports import ListsPrices
from botsvc.exchanges.errors import ExchangeError
from botsvc.services.base.context import ServiceContext, underlying_venue

_MAX_AGE = 60.0
_ASKING_SECONDS = 3
_BRIDGE = "USDT"


async def conversion_rates(
    context: ServiceContext, assets: Collection[str], currency: str, exchange: str
) -> dict[str, Decimal]:
    """By that exchange's prices, and by the others' only for what it lacks. What none prices is left out."""
    prices: dict[Pair, Decimal] = {}
    found = {currency: ONE}
    for name in sorted(context.exchanges, key=lambda name: name != exchange):
        if found.keys() >= set(assets):
            break
        venue = context.exchanges[name].venues.get(MarketKind.SPOT)
        if venue and isinstance(source := underlying_venue(venue), ListsPrices):
            with suppress(ExchangeError, TimeoutError):
                async with asyncio.timeout(_ASKING_SECONDS):
                    prices = await source.last_prices(_MAX_AGE) | prices
        found = {asset: rate for asset in assets if (rate := _rate(prices, asset, currency))} | found
    return found


def _rate(prices: Mapping[Pair, Decimal], asset: str, currency: str) -> Decimal | None:
    if asset == currency:
        return ONE
    if direct := prices.get(Pair(asset, currency)):
        return direct
    if inverse := prices.get(Pair(currency, asset)):
        return ONE / inverse
    if _BRIDGE in (asset, currency):
        return None
    there, back = _rate(prices, asset, _BRIDGE), _rate(prices, _BRIDGE, currency)
    return there * back if there and back else None
