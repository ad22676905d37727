"""Formats balances, orders and fills as Coinstore shows them."""

import zlib
from decimal import Decimal

from botsvc.sandbox.exchanges.clock import Clock
from botsvc.sandbox.exchanges.coinstore.markets import CURRENCY_IDS, LISTINGS
from botsvc.sandbox.exchanges.coinstore.order_manager import OrderManager, client_id_of
from botsvc.sandbox.exchanges.model import ZERO, SimAccount, SimOrder, SimTrade, Style
from botsvc.sandbox.exchanges.wire import Json, plain

STATE_NUMBERS = {"SUBMITTED": 11, "PARTIAL_FILLED": 12, "CANCELED": 31, "FILLED": 50}
SIDE_NUMBERS = {"buy": 1, "sell": -1}


def state_of(order: SimOrder) -> str:
    if order.status == "open":
        return "PARTIAL_FILLED" if order.trades else "SUBMITTED"
    return {"filled": "FILLED", "rejected": "REJECTED"}.get(order.status, "CANCELED")


def _account_id(account: SimAccount) -> int:
    return zlib.crc32(account.key.encode())


class Views:
    """Builds the JSON of balances, orders and fills, for REST replies and stream pushes."""

    def __init__(self, style: Style, clock: Clock, orders: OrderManager) -> None:
        self._style = style
        self._clock = clock
        self._orders = orders

    def balances(self, account: SimAccount, asset: str) -> list[Json]:
        """Return an asset's two rows: one for the available balance and one for the frozen balance."""
        owner = {"uid": _account_id(account) // 10, "accountId": _account_id(account), "currency": asset}
        return [
            owner | {"balance": plain(account.free(asset)), "type": 1, "typeName": "AVAILABLE"},
            owner | {"balance": plain(account.locked(asset)), "type": 4, "typeName": "FROZEN"},
        ]

    def active_v1(self, order: SimOrder) -> Json:
        """Format an open order for the v1 route.

        Only this view has the id as text, the price as a number, and a `leavesQty` that is always zero.
        """
        return self._order(order) | {
            "ordId": order.id,
            "ordPrice": order.price or ZERO,
            "ordAmt": "0",
            "leavesQty": "0",
            "ordStatus": state_of(order),
        }

    def active_v2(self, order: SimOrder) -> Json:
        return self._order(order) | {"avgPrice": plain(order.average_price), "ordStatus": state_of(order)}

    def info_v1(self, order: SimOrder) -> Json:
        return self._order(order) | {
            "ordAmt": plain(self._orders.terms(order).budget or order.quantity * (order.price or ZERO)),
            "avgPrice": plain(order.average_price),
            "feeCurrency": order.market.coin if order.side == "buy" else order.market.quote,
            "ordState": state_of(order),
        }

    def info_v2(self, order: SimOrder) -> Json:
        return self.active_v2(order) | {"orderUpdateTime": self._clock.milliseconds(order.updated_at)}

    def match(self, trade: SimTrade) -> Json:
        """Format a fill. It has no price, names assets only by id, and has its time in seconds."""
        order = trade.order
        left = order.quantity - sum(each.quantity for each in order.trades if each.id <= trade.id)
        role = -1 if trade.maker else 1
        return {
            "id": trade.id + 1_000_000,
            "tradeId": trade.id,
            "matchId": trade.id + 2_000_000,
            "orderId": int(order.id),
            "accountId": _account_id(order.account),
            "instrumentId": LISTINGS[order.symbol].id,
            "baseCurrencyId": CURRENCY_IDS[order.market.coin],
            "quoteCurrencyId": CURRENCY_IDS[order.market.quote],
            "side": SIDE_NUMBERS[order.side],
            "role": role,
            "matchRole": role,
            "execQty": trade.quantity,
            "execAmt": trade.notional,
            "remainingQty": left if self._style == "reference" else ZERO,
            "selfDealingQty": ZERO,
            "orderState": STATE_NUMBERS["PARTIAL_FILLED" if left else "FILLED"],
            "fee": trade.fee,
            "feeCurrencyId": CURRENCY_IDS[trade.fee_asset],
            "acturalFeeRate": order.market.fee_rate,
            "matchTime": self._clock.milliseconds(trade.at) // 1000,
            "seq": None,
        }

    def order_push(self, order: SimOrder, trade: SimTrade | None) -> Json:
        state = state_of(order)
        return {
            "symbol": LISTINGS[order.symbol].id,
            "ordId": int(order.id),
            "clOrdId": client_id_of(order),
            "side": SIDE_NUMBERS[order.side],
            "ordPrice": plain(order.price or ZERO),
            "ordQty": plain(self._ordered_quantity(order)),
            "ordState": STATE_NUMBERS.get(state, state) if self._style == "notes" else state,
            "execQty": plain(order.filled),
            "execAmt": plain(order.filled_value),
            "remainingQty": "0",
            "matchQty": plain(trade.quantity if trade else ZERO),
            "matchAmt": plain(trade.notional if trade else ZERO),
            "tradeId": trade.id if trade else 0,
            "fee": plain(trade.fee if trade else ZERO),
        }

    def account_push(self, account: SimAccount, asset: str) -> Json:
        return {"currency": asset, "available": plain(account.free(asset)), "frozen": plain(account.locked(asset))}

    def _ordered_quantity(self, order: SimOrder) -> Decimal:
        """Return the quantity ordered, or zero for a market buy, which names an amount to spend instead."""
        return ZERO if order.price is None and order.side == "buy" else order.quantity

    def _order(self, order: SimOrder) -> Json:
        terms = self._orders.terms(order)
        return {
            "ordId": int(order.id),
            "clOrdId": self._orders.shown_client_id(order),
            "accountId": _account_id(order.account),
            "symbol": order.symbol,
            "baseCurrency": order.market.coin,
            "quoteCurrency": order.market.quote,
            "side": order.side.upper(),
            "ordType": terms.order_type,
            "timeInForce": terms.time_in_force,
            "ordPrice": plain(order.price or ZERO),
            "ordQty": plain(self._ordered_quantity(order)),
            "cumQty": plain(order.filled),
            "cumAmt": plain(order.filled_value),
            "leavesQty": plain(order.unfilled if order.status == "open" else ZERO),
            "timestamp": self._clock.milliseconds(order.created_at) if terms.timestamp is None else terms.timestamp,
        }
