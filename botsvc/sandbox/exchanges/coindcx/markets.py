"""CoinDCX's markets, picked so that each awkward kind of listing appears once."""

from dataclasses import dataclass
from decimal import Decimal

from botsvc.sandbox.exchanges.model import SimMarket

ASSET_NAMES = {
    "BTC": "Bitcoin",
    "ETH": "Ethereum",
    "INR": "Indian Rupee",
    "LUNA": "Terra",
    "PEPE": "Pepe",
    "USDT": "Tether",
    "XRP": "Ripple",
}
FEE_RATES = {"USDT": Decimal("0.001"), "INR": Decimal("0.005")}
MIN_NOTIONALS = {"USDT": Decimal(5), "INR": Decimal(100)}


@dataclass(frozen=True, kw_only=True)
class Listing(SimMarket):
    """A spot market and its CoinDCX trading rules."""

    price_precision: int
    quantity_precision: int
    step: Decimal
    min_quantity: Decimal
    max_quantity: Decimal
    max_quantity_market: Decimal
    lists_market_orders: bool
    # The listing's `symbol` field, which no route accepts where it differs from `coindcx_name`.
    alias: str

    @property
    def ecode(self) -> str:
        return "I" if self.quote == "INR" else "B"

    @property
    def pair(self) -> str:
        return f"{self.ecode}-{self.coin}_{self.quote}"

    @property
    def min_price(self) -> Decimal:
        return self.opening_price / 100

    @property
    def max_price(self) -> Decimal:
        return self.opening_price * 100


def _listing(
    name: str,
    price: str,
    *,
    precisions: tuple[int, int],
    step: str,
    max_quantity: int,
    max_at_market: int | None = None,
    min_quantity: str | None = None,
    alias: str | None = None,
    active: bool = True,
) -> Listing:
    """Build a listing. `precisions` are those of the price and the quantity.

    Without `max_at_market`, the market lists only limit orders.
    """
    coin, quote = name.split("/")
    return Listing(
        coin=coin,
        quote=quote,
        opening_price=Decimal(price),
        price_step=Decimal(1).scaleb(-precisions[0]),
        min_notional=MIN_NOTIONALS[quote],
        fee_rate=FEE_RATES[quote],
        fee_in_quote=True,
        takes_market_orders=bool(max_at_market),
        active=active,
        price_precision=precisions[0],
        quantity_precision=precisions[1],
        step=Decimal(step),
        min_quantity=Decimal(min_quantity or step),
        max_quantity=Decimal(max_quantity),
        max_quantity_market=Decimal(max_at_market or 0),
        lists_market_orders=max_at_market is not None,
        alias=alias or coin + quote,
    )


LISTINGS = {
    listing.symbol: listing
    for listing in (
        _listing("BTC/USDT", "60000", precisions=(2, 5), step="0.00001", max_quantity=9000, max_at_market=2),
        _listing("ETH/USDT", "2500", precisions=(2, 4), step="0.0001", max_quantity=9000, max_at_market=500),
        _listing("BTC/INR", "5400000", precisions=(1, 5), step="0.00001", max_quantity=100),
        _listing("USDT/INR", "90", precisions=(2, 2), step="0.01", max_quantity=10**7),
        _listing(
            "XRP/USDT", "2.5", precisions=(4, 2), step="0.1", max_quantity=10**7, max_at_market=0, min_quantity="0"
        ),
        _listing(
            "PEPE/USDT",
            "0.00000912",
            precisions=(8, 0),
            step="1",
            max_quantity=10**13,
            max_at_market=10**11,
            alias="PEPEUSD",
        ),
        _listing(
            "LUNA/USDT", "0.4", precisions=(4, 2), step="0.01", max_quantity=10**6, max_at_market=10**5, active=False
        ),
    )
}
