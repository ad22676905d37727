"""Cobidex's contracts: two that trade, and one of each kind that a client must skip."""

from dataclasses import dataclass
from decimal import Decimal

from botsvc.sandbox.exchanges.perps.markets import PERP_MARKETS, PerpMarket

MAX_OPEN_ORDERS = 50
MAX_ORDER_VALUE = Decimal(5_000_000)


@dataclass(frozen=True)
class Contract:
    """A futures contract. Sizes on the wire count contracts, each of size `multiplier`."""

    id: int
    name: str
    # The market whose prices the contract quotes.
    market: PerpMarket
    multiplier: Decimal
    suspended: bool = False
    inverse: bool = False

    @property
    def type(self) -> str:
        return self.name.partition("-")[0]

    @property
    def trades(self) -> bool:
        """Whether the contract accepts orders."""
        return self.type == "E" and not self.suspended and not self.inverse

    def volume(self, coins: Decimal) -> Decimal:
        """Convert a quantity in coins to a number of contracts."""
        return coins / self.multiplier


CONTRACTS = {
    contract.name: contract
    for contract in (
        Contract(1, "E-BTC-USDT", PERP_MARKETS["BTCUSDT"], Decimal("0.001")),
        Contract(2, "E-ETH-USDT", PERP_MARKETS["ETHUSDT"], Decimal("0.01")),
        Contract(3, "E-LUNA-USDT", PERP_MARKETS["LUNAUSDT"], Decimal(10), suspended=True),
        Contract(4, "S-BTC-USDT", PERP_MARKETS["BTCUSDT"], Decimal("0.1")),
        Contract(5, "E-BTC-USD", PERP_MARKETS["BTCUSDT"], Decimal(100), inverse=True),
    )
}
BY_SYMBOL = {each.market.symbol: each for each in CONTRACTS.values() if each.type == "E" and not each.inverse}
