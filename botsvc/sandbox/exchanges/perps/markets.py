"""The perpetual markets, and the size tiers that set leverage and maintenance margin."""

from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

from botsvc.sandbox.exchanges.model import ZERO, SimMarket

MAKER_FEE_RATE = Decimal("0.00025")
TAKER_FEE_RATE = Decimal("0.00075")
LIQUIDATION_FEE_RATE = Decimal("0.01")


class Tier(NamedTuple):
    """The maximum leverage and the maintenance margin rate for positions up to a notional of `up_to`."""

    up_to: Decimal
    leverage: int
    maintenance_rate: Decimal


TIERS = (
    Tier(Decimal(100_000), 50, Decimal("0.005")),
    Tier(Decimal(500_000), 20, Decimal("0.01")),
    Tier(Decimal(2_000_000), 10, Decimal("0.025")),
    Tier(Decimal(5_000_000), 5, Decimal("0.05")),
)


def tier_of(notional: Decimal) -> Tier:
    return next((tier for tier in TIERS if notional <= tier.up_to), TIERS[-1])


def max_notional(leverage: Decimal) -> Decimal:
    return max((tier.up_to for tier in TIERS if leverage <= tier.leverage), default=ZERO)


def maintenance_margin(notional: Decimal) -> Decimal:
    """Return the maintenance margin for a position of this notional.

    Each tier's rate applies only to the slice of the position that lies in it.
    """
    total = floor = ZERO
    for tier in TIERS:
        total += max(ZERO, min(notional, tier.up_to) - floor) * tier.maintenance_rate
        floor = tier.up_to
    return total


@dataclass(frozen=True, kw_only=True)
class PerpMarket(SimMarket):
    """A perpetual market and its quantity rules."""

    step: Decimal
    max_quantity: Decimal
    max_quantity_market: Decimal
    exit_only: bool


def _market(coin: str, price: str, *, tick: str, step: str, max_quantity: int, exit_only: bool = False) -> PerpMarket:
    return PerpMarket(
        coin=coin,
        quote="USDT",
        opening_price=Decimal(price),
        price_step=Decimal(tick),
        min_notional=Decimal(6),
        fee_rate=TAKER_FEE_RATE,
        fee_in_quote=True,
        takes_market_orders=True,
        step=Decimal(step),
        max_quantity=Decimal(max_quantity),
        max_quantity_market=Decimal(max_quantity) / 10,
        exit_only=exit_only,
    )


PERP_MARKETS = {
    market.symbol: market
    for market in (
        _market("BTC", "60000", tick="0.1", step="0.001", max_quantity=500),
        _market("ETH", "2500", tick="0.01", step="0.001", max_quantity=10_000),
        _market("LUNA", "0.4", tick="0.0001", step="1", max_quantity=10**6, exit_only=True),
    )
}
