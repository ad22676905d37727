"""Controls over a simulator's perpetuals for tests and the demo, exposed as `sim.perps`."""

from collections.abc import Callable
from decimal import Decimal

from botsvc.sandbox.exchanges.model import Amount, Side, SimAccount
from botsvc.sandbox.exchanges.perps import ledger
from botsvc.sandbox.exchanges.perps.engine import PerpEngine
from botsvc.sandbox.exchanges.perps.markets import PERP_MARKETS
from botsvc.sandbox.exchanges.perps.orders import PerpOrder
from botsvc.sandbox.exchanges.perps.positions import Direction, SimPosition


class PerpControls:
    """Funds futures wallets, and reads and changes positions and orders without going through the API.

    The `*_elsewhere` methods act as the exchange's own app would, but skip the market's listing rules.
    """

    def __init__(self, engine: PerpEngine) -> None:
        self._engine = engine
        self._book = engine.book

    def fund(self, account: SimAccount, amount: Amount, currency: str = "USDT") -> None:
        """Set the wallet's balance. The margin of isolated positions is separate, and does not change."""
        self._engine.fund(self._book.wallet(account, currency), Decimal(amount))

    def free(self, account: SimAccount, currency: str = "USDT") -> Decimal:
        return self._book.wallet(account, currency).free

    def positions(self, account: SimAccount) -> list[SimPosition]:
        """Return the account's open positions."""
        return [position for position in self._book.positions(account) if position.quantity]

    def orders(self, account: SimAccount) -> list[PerpOrder]:
        return list(self._book.orders[account].values())

    def follow_orders(self, listener: Callable[[PerpOrder], None]) -> None:
        """Call the listener on each change to an order, as it happens and so before any reply is sent."""
        self._book.order_listeners.append(listener)

    def follow_liquidations(self, listener: Callable[[SimPosition], None]) -> None:
        """Call the listener with each position that is about to be liquidated, whether or not the API shows it."""
        self._engine.liquidation_listeners.append(listener)

    def open_elsewhere(
        self,
        account: SimAccount,
        symbol: str,
        side: Direction,
        quantity: Amount,
        leverage: Amount = 10,
        cross: bool = False,
        currency: str = "USDT",
    ) -> SimPosition:
        """Set the margin type and leverage, place a market order for this side, and return the position."""
        if side not in ("long", "short"):
            raise ValueError(f"neither long nor short: {side}")
        position = self._book.position(account, symbol, currency, side)
        if cross and currency != "USDT":
            raise ValueError("cross margin is USDT only")
        if cross != position.cross and (position.quantity or position.live_orders):
            raise ValueError(f"the margin type is in use: {position}")
        position.cross = cross
        # Leverage is set per market, so a flat opposite leg gets the same value.
        opposite = self._book.position(account, symbol, currency, "short" if side == "long" else "long")
        follows = opposite is not position and not opposite.quantity
        ledger.change_leverage([position, opposite] if follows else [position], Decimal(leverage))
        buy_or_sell: Side = "buy" if side == "long" else "sell"
        self._place(PerpOrder(position=position, side=buy_or_sell, kind="market", quantity=Decimal(quantity)))
        return position

    def close_elsewhere(self, position: SimPosition, quantity: Amount | None = None) -> None:
        """Close `quantity` of the position at market, or all of it by default."""
        if not position.quantity:
            raise ValueError(f"already flat: {position}")
        if quantity is None:
            self._engine.exit(position)
            return
        side = position.closing_side
        self._place(
            PerpOrder(position=position, side=side, kind="market", quantity=Decimal(quantity), reduce_only=True)
        )

    def place_elsewhere(
        self, account: SimAccount, symbol: str, side: Side, quantity: Amount, price: Amount, closes: bool = False
    ) -> PerpOrder:
        """Place a limit order margined in USDT.

        Where a long and a short can coexist, the order opens a position unless `closes` is set.
        """
        position = self._book.position(account, symbol, "USDT", "long" if (side == "buy") != closes else "short")
        order = PerpOrder(
            position=position,
            side=side,
            kind="limit",
            quantity=Decimal(quantity),
            price=Decimal(price),
            reduce_only=closes,
        )
        return self._place(order)

    def fill(self, order: PerpOrder, quantity: Amount | None = None) -> None:
        """Fill a resting order at its limit price, whatever the market price. By default, fill all that is left."""
        self._engine.fill(order, order.unfilled if quantity is None else Decimal(quantity))

    def cancel_elsewhere(self, order: PerpOrder) -> None:
        self._engine.cancel(order)

    def set_liquidity(self, symbol: str, quantity: Amount | None) -> None:
        """Cap the quantity that one limit order can fill in one match. None removes the cap."""
        self._engine.liquidity[PERP_MARKETS[symbol].symbol] = None if quantity is None else Decimal(quantity)

    def charge_funding(self, symbol: str, rate: Amount) -> None:
        """Apply a funding payment to every open position in the market.

        The rate is a fraction of the position's value at the mark price. When it is positive, longs pay shorts.
        """
        self._engine.charge_funding(PERP_MARKETS[symbol].symbol, Decimal(rate))

    def hide_positions(self, replies: int = 1) -> None:
        """Make the next `replies` position replies, to any account, list no positions."""
        self._engine.replies_without_positions = replies

    def freeze(self, position: SimPosition) -> None:
        """Flag the position as being liquidated until it is closed. Only Cobidex shows the flag."""
        position.frozen = True

    @property
    def liquidation_parts(self) -> int:
        """The number of orders that a liquidation is split into, on an exchange that shows them."""
        return self._engine.liquidation_parts

    @liquidation_parts.setter
    def liquidation_parts(self, parts: int) -> None:
        self._engine.liquidation_parts = parts

    @property
    def exit_parts(self) -> int:
        """The number of orders that the exit of a whole position is split into."""
        return self._engine.exit_parts

    @exit_parts.setter
    def exit_parts(self, parts: int) -> None:
        self._engine.exit_parts = parts

    @property
    def refusing_stop_loss(self) -> bool:
        """Whether the exchange fails to create position stop-losses, including those attached to an order."""
        return self._engine.refusing_stop_loss

    @refusing_stop_loss.setter
    def refusing_stop_loss(self, refusing: bool) -> None:
        self._engine.refusing_stop_loss = refusing

    def _place(self, order: PerpOrder) -> PerpOrder:
        self._engine.match(self._engine.accept(order))
        return order
