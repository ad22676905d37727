"""BitDAX's markets. BitDAX publishes none of their trading rules."""

from decimal import Decimal

from botsvc.sandbox.exchanges.model import SimMarket

DECIMALS = 8
ASSET_NAMES = {"BTC": "Bitcoin", "ETH": "Ethereum", "TRX": "Tron", "USDT": "Tether", "XRP": "Ripple"}


def pair_name(market: SimMarket) -> str:
    return f"{market.coin}-{market.quote}"


def _market(coin: str, price: str, *, frozen: bool = False) -> SimMarket:
    return SimMarket(
        coin=coin,
        quote="USDT",
        opening_price=Decimal(price),
        price_step=Decimal(1).scaleb(-DECIMALS),
        min_notional=Decimal(1),
        fee_rate=Decimal("0.001"),
        fee_in_quote=False,
        active=not frozen,
    )


PAIRS = {
    pair_name(market): market
    for market in (
        _market("BTC", "60000"),
        _market("ETH", "2500"),
        _market("XRP", "2.5"),
        _market("TRX", "0.25", frozen=True),
    )
}
