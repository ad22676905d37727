"""The networks on which Coinstore accepts deposits and pays withdrawals of each asset."""

import hashlib
from dataclasses import dataclass
from decimal import Decimal

from botsvc.sandbox.exchanges.model import SimAccount


@dataclass(frozen=True)
class Chain:
    """An asset on one network, with its deposit and withdrawal terms."""

    asset: str
    name: str
    protocol: str
    # An asset has a separate code on each chain except its first.
    currency_code: str
    min_deposit: Decimal
    withdrawal_fee: Decimal
    needs_memo: bool = False
    takes_deposits: bool = True

    def address(self, account: SimAccount) -> str:
        """Return the account's deposit address. On a chain that needs a memo, all accounts share one.

        The address is valid on no real network, so that nobody can send coins to it.
        """
        owner = "" if self.needs_memo else account.key
        return f"sandbox-{self.name.lower()}-{hashlib.sha256((self.name + owner).encode()).hexdigest()[:24]}"

    def memo(self, account: SimAccount) -> str:
        return str(int.from_bytes(hashlib.sha256(account.key.encode()).digest()[:4])) if self.needs_memo else ""


CHAINS = (
    Chain("USDT", "ETH", "erc20", "USDT", Decimal(10), Decimal(4)),
    Chain("USDT", "TRX", "trc20", "USDTTRX", Decimal(1), Decimal(1)),
    Chain("BTC", "BTC", "btc", "BTC", Decimal("0.0002"), Decimal("0.0003")),
    Chain("ETH", "ETH", "erc20", "ETH", Decimal("0.005"), Decimal("0.002")),
    Chain("XRP", "XRP", "xrp", "XRP", Decimal(2), Decimal("0.2"), needs_memo=True),
    Chain("PEPE", "ETH", "erc20", "PEPE", Decimal(500_000), Decimal(400_000)),
    Chain("LUNA", "LUNA", "luna", "LUNA", Decimal(5), Decimal(1), needs_memo=True, takes_deposits=False),
)


def chains_of(asset: str) -> list[Chain]:
    return [chain for chain in CHAINS if chain.asset == asset.upper()]


def find_chain(asset: str, name: str | None) -> Chain:
    """Return the asset's chain of that name, or its first chain if `name` is None."""
    for chain in chains_of(asset):
        if name is None or chain.name == name.upper():
            return chain
    raise ValueError(f"no such chain for {asset}: {name}")
