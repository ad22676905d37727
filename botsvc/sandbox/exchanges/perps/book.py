"""Stores futures wallets, positions and orders, and notifies listeners of changes."""

import time
from collections import defaultdict
from collections.abc import Callable
from decimal import Decimal

from botsvc.sandbox.exchanges.model import SimAccount
from botsvc.sandbox.exchanges.perps.markets import PERP_MARKETS
from botsvc.sandbox.exchanges.perps.orders import PerpOrder
from botsvc.sandbox.exchanges.perps.positions import Direction, SimPosition, Wallet
from botsvc.sandbox.exchanges.prices import Prices


class PerpBook:
    """All the futures wallets, positions and orders of one exchange."""

    def __init__(
        self, currencies: tuple[str, ...], next_order_id: Callable[[], str], *, hedged: bool, leverage: int
    ) -> None:
        """Create an empty book in which every position starts at `leverage`.

        With `hedged`, a long and a short in one market are separate positions.
        """
        self.currencies = currencies
        self.hedged = hedged
        self.prices = Prices(PERP_MARKETS.values())
        self.wallets: dict[tuple[SimAccount, str], Wallet] = {}
        self.orders: defaultdict[SimAccount, dict[str, PerpOrder]] = defaultdict(dict)
        self.order_listeners: list[Callable[[PerpOrder], None]] = []
        self.wallet_listeners: list[Callable[[Wallet, list[SimPosition]], None]] = []
        self._next_order_id = next_order_id
        self._leverage = Decimal(leverage)
        self._pending_changes: defaultdict[Wallet, list[SimPosition]] = defaultdict(list)

    def wallet(self, account: SimAccount, currency: str = "USDT") -> Wallet:
        if currency not in self.currencies:
            raise ValueError(f"no futures wallet in {currency}")
        if (account, currency) not in self.wallets:
            self.wallets[account, currency] = Wallet(account=account, currency=currency, prices=self.prices)
        return self.wallets[account, currency]

    def position(
        self, account: SimAccount, symbol: str, currency: str = "USDT", direction: Direction = "long"
    ) -> SimPosition:
        """Return the position, creating a flat one if needed. `direction` matters only in a hedged book."""
        wallet, leg = self.wallet(account, currency), direction if self.hedged else None
        if (symbol, leg) not in wallet.positions:
            market = PERP_MARKETS[symbol]
            wallet.positions[symbol, leg] = SimPosition(wallet=wallet, market=market, leverage=self._leverage)
        return wallet.positions[symbol, leg]

    def positions(self, account: SimAccount) -> list[SimPosition]:
        """Return all of the account's positions, including flat ones."""
        return [each for currency in self.currencies for each in self.wallet(account, currency).positions.values()]

    def add(self, order: PerpOrder) -> PerpOrder:
        """Give a new order its id and initial status, store it, and notify the order listeners."""
        position = order.position
        order.id, order.leverage, order.cross = self._next_order_id(), position.leverage, position.cross
        order.mark_when_placed = position.mark
        order.status = "open" if order.trigger is None else "untriggered"
        self.orders[position.wallet.account][order.id] = order
        position.live_orders.append(order)
        self.order_changed(order)
        return order

    def order_changed(self, order: PerpOrder) -> None:
        order.updated_at = time.time()
        if not order.live:
            order.position.live_orders.remove(order)
        for listener in self.order_listeners:
            listener(order)
        self.position_changed(order.position)

    def position_changed(self, position: SimPosition) -> None:
        position.mark_when_updated, position.updated_at = position.mark, time.time()
        if position not in self._pending_changes[position.wallet]:
            self._pending_changes[position.wallet].append(position)

    def wallet_changed(self, wallet: Wallet) -> None:
        self._pending_changes.setdefault(wallet, [])

    def announce(self, wallet: Wallet) -> None:
        """Notify the wallet listeners of any pending changes to the wallet and its positions.

        Each position is reported once, after all the orders that changed it.
        """
        if (positions := self._pending_changes.pop(wallet, None)) is not None:
            for listener in self.wallet_listeners:
                listener(wallet, positions)
