"""The base class of the simulators that list perpetuals."""

from collections.abc import Mapping
from typing import ClassVar

from botsvc.sandbox.exchanges.base import ExchangeSim
from botsvc.sandbox.exchanges.gateway import Gateway
from botsvc.sandbox.exchanges.matching import MatchingEngine
from botsvc.sandbox.exchanges.model import Amount, SimAccount, Style
from botsvc.sandbox.exchanges.perps.controls import PerpControls
from botsvc.sandbox.exchanges.perps.engine import PerpEngine


class PerpSim(ExchangeSim):
    """A simulated exchange that also has perpetuals, controlled through `perps`."""

    default_futures_balances: ClassVar[Mapping[str, Amount]] = {"USDT": 10_000}

    def __init__(self, style: Style, engine: MatchingEngine, gateway: Gateway, perps: PerpEngine) -> None:
        super().__init__(style, engine, gateway)
        self.perps = PerpControls(perps)
        perps.book.prices.conditions = engine.prices.conditions
        engine.price_listeners.append(perps.set_price)

    def open_account(self, balances: Mapping[str, Amount] | None = None) -> SimAccount:
        """Create an account. `balances` are spot balances, and if they are given the futures wallets start empty."""
        account = super().open_account(balances)
        if balances is None:
            for currency, amount in self.default_futures_balances.items():
                self.perps.fund(account, amount, currency)
        return account
