"""Formats spot orders, fills and deposits as Cobidex shows them."""

from datetime import datetime, timedelta, timezone
from decimal import Decimal

from botsvc.sandbox.exchanges.clock import Clock
from botsvc.sandbox.exchanges.cobidex.spot.order_manager import SpotOrderManager
from botsvc.sandbox.exchanges.cobidex.spot.users import Deposit, Users
from botsvc.sandbox.exchanges.model import ZERO, SimOrder, SimTrade, Style
from botsvc.sandbox.exchanges.wire import Json

# Dates on the wire are in this time zone, but do not say so.
ZONE = timezone(timedelta(hours=8))
DATE_FORMAT = "%Y-%m-%d %H:%M:%S"
SHORT_DATE_FORMAT = "%m-%d %H:%M"
STATUSES = {"open": 1, "filled": 2, "cancelled": 4}
PART_FILLED = 3
STATUS_TEXTS = {1: "Unfilled", 2: "Filled", 3: "Partly filled", 4: "Cancelled"}
COUNTERPARTY_USER_ID = 10_002
# Added to a trade's id to make the id of the counterparty's order.
COUNTERPARTY_ORDERS = 90_000_000


class SpotViews:
    """Builds the JSON of spot orders, fills and deposits."""

    def __init__(self, style: Style, clock: Clock, orders: SpotOrderManager, users: Users) -> None:
        self._notes = style == "notes"
        self._clock = clock
        self._orders = orders
        self._users = users

    def order(self, order: SimOrder) -> Json:
        budget, status = self._orders.budget(order), _status(order)
        return {
            "id": int(order.id),
            "baseCoin": order.market.coin.lower(),
            "countCoin": order.market.quote.lower(),
            "side": order.side.upper(),
            "side_msg": order.side.title(),
            "type": 2 if order.price is None else 1,
            "status": status,
            "status_msg": STATUS_TEXTS[status],
            "source": 3,
            "source_msg": "API",
            "price": _fixed(order.price or ZERO),
            "avg_price": _fixed(order.average_price),
            # For a market buy these two are in the quote currency, while `deal_volume` is still in coins.
            "volume": _fixed(budget or order.quantity),
            "remain_volume": _fixed(budget - order.filled_value if budget else order.unfilled),
            "deal_volume": _fixed(order.filled),
            "total_price": _fixed(self._value(order)),
            "created_at": self._clock.milliseconds(order.created_at),
        }

    def details(self, order: SimOrder) -> Json:
        fee = sum((trade.fee for trade in order.trades), ZERO)
        if self._notes:
            info = self.order(order) | {"fee": _fixed(fee)}
            return {"order_info": info, "trade_list": [self.trade(trade) for trade in order.trades]}
        # The reference shows no status here, and dates without a year.
        info = {
            "id": int(order.id),
            "side": order.side,
            "side_msg": order.side.title(),
            "price": order.price or ZERO,
            "avg_price": order.average_price,
            "volume": self._orders.budget(order) or order.quantity,
            "deal_volume": order.filled,
            "total_price": self._value(order),
            "fee": fee,
            "created_at": self._date(order.created_at, SHORT_DATE_FORMAT),
        }
        return {"order_info": info, "trade_list": [self._brief_trade(trade) for trade in order.trades]}

    def trade(self, trade: SimTrade) -> Json:
        order = trade.order
        ours, theirs = ("bid", "ask") if order.side == "buy" else ("ask", "bid")
        return {
            "id": trade.id,
            "side": order.side.upper(),
            "type": order.side.title(),
            "price": _fixed(trade.price),
            "volume": _fixed(trade.quantity),
            # Despite its name, the fill's value.
            "deal_price": _fixed(trade.notional),
            "fee": _fixed(trade.fee),
            "feeCoin": trade.fee_asset,
            f"{ours}_id": int(order.id),
            f"{ours}_user_id": self._users.uid(order.account),
            f"{theirs}_id": COUNTERPARTY_ORDERS + trade.id,
            f"{theirs}_user_id": COUNTERPARTY_USER_ID,
            "ctime": self._clock.milliseconds(trade.at),
        }

    def deposit(self, deposit: Deposit) -> Json:
        return {
            "uid": self._users.uid(deposit.account),
            "symbol": deposit.asset,
            "amount": deposit.amount,
            "fee": deposit.fee,
            "created_at": self._date(deposit.created_at, DATE_FORMAT),
        }

    def _brief_trade(self, trade: SimTrade) -> Json:
        return {
            "id": trade.id,
            "price": trade.price,
            "volume": trade.quantity,
            "deal_price": trade.notional,
            "fee": trade.fee,
            "created_at": self._date(trade.at, SHORT_DATE_FORMAT),
        }

    def _value(self, order: SimOrder) -> Decimal:
        """Return the order's total value. A limit order is valued at its limit price, whatever it filled at."""
        return order.quantity * order.price if order.price else self._orders.budget(order) or order.filled_value

    def _date(self, at: float, date_format: str) -> str:
        return datetime.fromtimestamp(self._clock.milliseconds(at) // 1000, ZONE).strftime(date_format)


def _status(order: SimOrder) -> int:
    return PART_FILLED if order.status == "open" and order.trades else STATUSES[order.status]


def _fixed(value: Decimal) -> str:
    """Format with eight decimals, or with more if that is needed to be exact."""
    return f"{value:.8f}" if value == round(value, 8) else f"{value.normalize():f}"
