"""Coinstore's markets, and its numeric ids for them and their assets."""

from dataclasses import dataclass
from decimal import Decimal

from botsvc.sandbox.exchanges.model import SimMarket

CURRENCY_IDS = {"USDT": 201, "BTC": 202, "ETH": 203, "XRP": 204, "PEPE": 205, "LUNA": 206}
# The start of 2021, in seconds. No candle is older.
LISTED_AT = 1_609_459_200


@dataclass(frozen=True, kw_only=True)
class Listing(SimMarket):
    """A market and its Coinstore trading rules."""

    id: int
    price_decimals: int
    quantity_decimals: int
    min_quantity: Decimal
    # How market lists spell the symbol in the "notes" style.
    spelling: str

    @property
    def quantity_step(self) -> Decimal:
        return Decimal(1).scaleb(-self.quantity_decimals)


def _listing(
    number: int,
    coin: str,
    price: str,
    *,
    decimals: tuple[int, int],
    min_quantity: str,
    lower: bool,
    active: bool = True,
) -> Listing:
    """Build a listing. `decimals` are those of the price and the quantity."""
    return Listing(
        id=number,
        coin=coin,
        quote="USDT",
        opening_price=Decimal(price),
        price_step=Decimal(1).scaleb(-decimals[0]),
        min_notional=Decimal(5),
        fee_rate=Decimal("0.001"),
        fee_in_quote=False,
        takes_market_orders=True,
        active=active,
        price_decimals=decimals[0],
        quantity_decimals=decimals[1],
        min_quantity=Decimal(min_quantity),
        spelling=f"{coin}USDT".lower() if lower else f"{coin}USDT",
    )


LISTINGS = {
    listing.symbol: listing
    for listing in (
        _listing(11, "BTC", "60000", decimals=(2, 5), min_quantity="0.00001", lower=True),
        _listing(12, "ETH", "2500", decimals=(2, 4), min_quantity="0.001", lower=False),
        _listing(13, "XRP", "2.5", decimals=(4, 1), min_quantity="1", lower=True),
        _listing(14, "PEPE", "0.00000912", decimals=(8, 0), min_quantity="1000", lower=False),
        _listing(15, "LUNA", "0.4", decimals=(4, 2), min_quantity="1", lower=False, active=False),
    )
}
