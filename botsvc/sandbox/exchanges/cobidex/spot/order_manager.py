"""Places and cancels spot orders by Cobidex's rules."""

from decimal import ROUND_FLOOR, Decimal

from botsvc.sandbox.exchanges.cobidex.spot.fields import Fields
from botsvc.sandbox.exchanges.cobidex.spot.markets import SpotMarket
from botsvc.sandbox.exchanges.cobidex.spot.replies import SpotError, SpotRefusal, require
from botsvc.sandbox.exchanges.matching import InsufficientFunds, MatchingEngine
from botsvc.sandbox.exchanges.model import Side, SimAccount, SimOrder
from botsvc.sandbox.exchanges.prices import to_step

MONEY_STEP = Decimal("1e-8")


class SpotOrderManager:
    """Validates, places, finds and cancels spot orders."""

    def __init__(self, engine: MatchingEngine) -> None:
        self._engine = engine
        self._budgets: dict[SimOrder, Decimal] = {}

    def place(self, account: SimAccount, market: SpotMarket, fields: Fields) -> SimOrder:
        side: Side = "buy" if fields.choice("side", "BUY", "SELL") == "BUY" else "sell"
        price = fields.amount("price", market.price_step) if fields.choice("type", "1", "2") == "1" else None
        prices = self._engine.prices
        rules, touch, budget = prices.current_rules(market), prices.touch(market.symbol, side), None
        require(rules.active, SpotError.HALTED)
        if price is None and side == "buy":
            budget = fields.amount("volume", MONEY_STEP)
            require(budget <= account.free(market.quote), SpotError.FUNDS)
            quantity = to_step(prices.affordable(market.symbol, budget), market.step, ROUND_FLOOR)
        else:
            quantity = fields.amount("volume", market.step)
        require(quantity and (budget or quantity * (price or touch)) >= rules.min_notional, SpotError.TOO_SMALL)
        try:
            order = self._engine.accept(account, market.symbol, side, quantity, price)
        except InsufficientFunds:
            raise SpotRefusal(SpotError.FUNDS) from None
        if budget:
            self._budgets[order] = budget
        self._engine.match(order)
        return order

    def find(self, account: SimAccount, market: SpotMarket, order_id: str) -> SimOrder | None:
        order = self._engine.find(account, order_id)
        return order if order and order.market is market else None

    def cancel(self, account: SimAccount, market: SpotMarket, order_id: str) -> None:
        order = self.find(account, market, order_id)
        if order is None:
            raise SpotRefusal(SpotError.NO_SUCH_ORDER)
        require(order.status == "open", SpotError.FINISHED)
        self._engine.end(order, "cancelled")

    def budget(self, order: SimOrder) -> Decimal | None:
        """Return the amount that a market buy was given to spend, or None for any other order.

        For a market buy placed outside the API, this is what it cost.
        """
        if order.price is not None or order.side == "sell":
            return None
        return self._budgets.get(order, order.quantity * order.average_price)
