"""The spot matching engine: reserves funds, fills orders and updates balances.

It is independent of any exchange's rules and wire format.
"""

import itertools
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal

from botsvc.sandbox.exchanges.model import ZERO, Amount, Side, SimAccount, SimMarket, SimOrder, SimTrade, Status
from botsvc.sandbox.exchanges.prices import Level, Prices, total_quantity

# Called on each change to an order, with the trade if a fill caused the change.
Listener = Callable[[SimOrder, SimTrade | None], None]


class InsufficientFunds(Exception):
    """The account has too little of the named asset."""


class MatchingEngine:
    """Keeps spot accounts and orders, and fills orders against the quoted prices, never against each other."""

    def __init__(self, markets: Iterable[SimMarket], next_order_id: Callable[[], str]) -> None:
        self.markets = {market.symbol: market for market in markets}
        self.prices = Prices(self.markets.values())
        self.liquidity: dict[str, Decimal | None] = dict.fromkeys(self.markets)
        self.accounts: dict[str, SimAccount] = {}
        self.listeners: list[Listener] = []
        self.price_listeners: list[Callable[[str, Decimal], None]] = []
        self._orders: dict[str, SimOrder] = {}
        self._open: dict[str, SimOrder] = {}
        self._next_order_id = next_order_id
        self._trade_ids = itertools.count(700_001)

    def open_account(self, balances: Mapping[str, Amount]) -> SimAccount:
        account = SimAccount(defaultdict(Decimal, {asset: Decimal(total) for asset, total in balances.items()}))
        self.accounts[account.key] = account
        return account

    def find(self, account: SimAccount, order_id: str) -> SimOrder | None:
        order = self._orders.get(order_id)
        return order if order and order.account is account else None

    def accept(
        self,
        account: SimAccount,
        symbol: str,
        side: Side,
        quantity: Decimal,
        price: Decimal | None,
        client_id: str | None = None,
    ) -> SimOrder:
        """Open an order and reserve its funds, or raise InsufficientFunds.

        The order is not matched yet, because some exchanges reply between accepting and matching.
        """
        order = SimOrder(
            id=self._next_order_id(),
            client_id=client_id,
            account=account,
            market=self.markets[symbol],
            side=side,
            quantity=quantity,
            price=price,
        )
        self._require_funds(order, quantity, price)
        account.orders.append(order)
        if client_id is not None:
            account.orders_by_client_id[client_id] = order
        self._orders[order.id] = self._open[order.id] = order
        self._changed(order)
        return order

    def amend(self, order: SimOrder, quantity: Decimal, price: Decimal) -> None:
        """Change an order's quantity and price. The quantity is the new total, including what has filled."""
        self._require_funds(order, quantity - order.filled, price)
        order.quantity, order.price = quantity, price
        self._changed(order)

    def crosses(self, order: SimOrder) -> bool:
        """Return whether the order can trade at the current bid or ask."""
        return self.prices.crosses(order.symbol, order.side, order.price)

    def available(self, order: SimOrder) -> list[Level]:
        """Return the fills that the book and the liquidity cap allow the order now."""
        liquidity = self.liquidity[order.symbol]
        quantity = order.unfilled if liquidity is None else min(liquidity, order.unfilled)
        return self.prices.sweep(order.symbol, order.side, quantity, order.price)

    def match(self, order: SimOrder) -> None:
        """Fill as much of the order as the price and liquidity allow, as a taker.

        The remainder of a limit order rests, and that of a market order is cancelled.
        """
        if order.status == "open":
            for price, quantity in self.available(order):
                self.fill(order, quantity, price, maker=False)
        if order.status == "open" and order.price is None:
            self.end(order, "cancelled")

    def set_price(self, symbol: str, mid: Decimal) -> None:
        """Set the mid price, fill the resting orders that now cross, and notify the price listeners."""
        self.prices.mids[symbol] = mid
        self.prices.conditions[symbol].supersede_stray()
        self.book_changed(symbol)

    def book_changed(self, symbol: str) -> None:
        """Fill the resting orders that now cross, and notify the price listeners."""
        for order in [order for order in self._open.values() if order.symbol == symbol]:
            if order.price is not None and (quantity := total_quantity(self.available(order))):
                self.fill(order, quantity, order.price, maker=True)
        self.publish_price(symbol)

    def publish_price(self, symbol: str) -> None:
        for listener in self.price_listeners:
            listener(symbol, self.prices.mids[symbol])

    def fill(self, order: SimOrder, quantity: Decimal, price: Decimal, *, maker: bool) -> None:
        if order.status != "open" or not 0 < quantity <= order.unfilled:
            raise ValueError(f"cannot fill {quantity} of {order}")
        trade = SimTrade(id=next(self._trade_ids), order=order, quantity=quantity, price=price, maker=maker)
        self.prices.conditions[order.symbol].supersede_stray()
        order.trades.append(trade)
        order.account.trades.append(trade)
        self._apply_to_balances(trade, direction=1)
        if not order.unfilled:
            order.status = "filled"
        self._changed(order, trade)

    def end(self, order: SimOrder, status: Status) -> None:
        """Give an open order a final status, and release its reserved funds."""
        if order.status != "open":
            raise ValueError(f"already finished: {order}")
        order.status = status
        self._changed(order)

    def reverse(self, order: SimOrder) -> None:
        """Undo the balance changes of an order's fills. The fills stay on record."""
        if order.status == "reversed":
            raise ValueError(f"already reversed: {order}")
        for trade in order.trades:
            self._apply_to_balances(trade, direction=-1)
        order.status = "reversed"
        self._changed(order)

    def _cost(self, order: SimOrder, quantity: Decimal, price: Decimal | None) -> Decimal:
        if order.side == "sell":
            return quantity
        fills = [(price, quantity)] if price else self.prices.sweep(order.symbol, "buy", quantity)
        notional = sum((each * size for each, size in fills), ZERO)
        return notional * (1 + order.market.fee_rate) if order.market.fee_in_quote else notional

    def _require_funds(self, order: SimOrder, quantity: Decimal, price: Decimal | None) -> None:
        if self._cost(order, quantity, price) > order.account.free(order.paying_asset) + order.held:
            raise InsufficientFunds(order.paying_asset)

    def _apply_to_balances(self, trade: SimTrade, direction: int) -> None:
        order = trade.order
        bought = direction if order.side == "buy" else -direction
        order.account.totals[order.market.coin] += bought * trade.quantity
        order.account.totals[order.market.quote] -= bought * trade.notional
        order.account.totals[trade.fee_asset] -= direction * trade.fee

    def _changed(self, order: SimOrder, trade: SimTrade | None = None) -> None:
        """Update the funds reserved for the order, and notify the listeners."""
        reserved = self._cost(order, order.unfilled, order.price) if order.status == "open" else ZERO
        order.account.held[order.paying_asset] += reserved - order.held
        order.held = reserved
        order.updated_at = time.time()
        if order.status != "open":
            self._open.pop(order.id, None)
        for listener in self.listeners:
            listener(order, trade)
