"""Formats spot orders, trades and balances as CoinDCX shows them."""

import uuid
from decimal import Decimal

from botsvc.sandbox.exchanges.clock import Clock
from botsvc.sandbox.exchanges.coindcx.markets import ASSET_NAMES, LISTINGS
from botsvc.sandbox.exchanges.model import ZERO, SimAccount, SimOrder, SimTrade, Style
from botsvc.sandbox.exchanges.wire import Json, plain


class Views:
    """Builds the JSON of spot orders, trades and balances, for REST replies and stream events."""

    def __init__(self, style: Style, clock: Clock) -> None:
        self._notes = style == "notes"
        self._clock = clock

    def order(self, order: SimOrder) -> Json:
        return self._order(order, iso_times=not self._notes)

    def placed_order(self, order: SimOrder) -> Json:
        """Format a newly placed order. Times are ISO in both styles, so that one exchange shows both time formats."""
        return self._order(order, iso_times=True)

    def order_event(self, order: SimOrder) -> Json:
        listing = LISTINGS[order.symbol]
        event = self._order(order, iso_times=False) | {
            "maker_fee": listing.fee_rate * 100,
            "taker_fee": listing.fee_rate * 100,
            "stop_price": 0,
            "time_in_force": "good_till_cancel",
        }
        if self._notes:
            return event | {"trades": []}
        # These are documented as deprecated, so only one style has them.
        return event | {
            "source": "web",
            "base_currency_name": ASSET_NAMES[listing.quote],
            "base_currency_short_name": listing.quote,
            "base_currency_precision": listing.price_precision,
            "target_currency_name": ASSET_NAMES[listing.coin],
            "target_currency_short_name": listing.coin,
            "target_currency_precision": listing.quantity_precision,
        }

    def trade(self, trade: SimTrade) -> Json:
        return {
            "id": trade.id,
            "order_id": trade.order.id,
            "symbol": trade.order.symbol,
            "ecode": LISTINGS[trade.order.symbol].ecode,
            "side": trade.order.side,
            "quantity": self._amount(trade.quantity),
            "price": self._amount(trade.price),
            "fee_amount": plain(trade.fee),
            "timestamp": self._clock.milliseconds(trade.at),
        }

    def trade_event(self, trade: SimTrade) -> Json:
        order = trade.order
        event = {
            "t": str(trade.id),
            "o": order.id,
            "c": order.client_id,
            "s": order.symbol,
            "q": plain(trade.quantity),
            "p": plain(trade.price),
            "m": trade.maker == (order.side == "buy"),
            # This timestamp includes a fraction of a millisecond.
            "T": self._clock.milliseconds(trade.at) + Decimal("0.25"),
        }
        if self._notes:
            return event
        return event | {"f": plain(trade.fee), "e": LISTINGS[order.symbol].ecode, "x": self._status(order)}

    def balance(self, account: SimAccount, asset: str) -> Json:
        free, locked = account.free(asset), account.locked(asset)
        return {"currency": asset, "balance": self._amount(free), "locked_balance": self._amount(locked)}

    def balance_event(self, account: SimAccount, asset: str) -> Json:
        return {
            "id": str(uuid.uuid5(uuid.NAMESPACE_OID, account.key + asset)),
            "currency_id": str(uuid.uuid5(uuid.NAMESPACE_OID, asset)),
            "currency_short_name": asset,
            "balance": plain(account.free(asset)),
            "locked_balance": plain(account.locked(asset)),
        }

    def _order(self, order: SimOrder, *, iso_times: bool) -> Json:
        show_time = self._clock.iso if iso_times else self._clock.milliseconds
        # If "remaining" means "neither filled nor cancelled", it hides how much of a cancelled order had filled.
        remaining = ZERO if self._notes and order.status == "cancelled" else order.unfilled
        return {
            "id": order.id,
            "client_order_id": order.client_id,
            "market": order.symbol,
            "side": order.side,
            "order_type": f"{order.kind}_order",
            "status": self._status(order),
            "total_quantity": order.quantity,
            "remaining_quantity": remaining,
            "price_per_unit": order.price or order.average_price,
            "avg_price": order.average_price,
            "fee": order.market.fee_rate * 100,
            "fee_amount": sum((trade.fee for trade in order.trades), ZERO),
            "created_at": show_time(order.created_at),
            "updated_at": show_time(order.updated_at),
        }

    def _status(self, order: SimOrder) -> str:
        if order.trades and order.status == "open":
            return "partially_filled"
        # The reference allows either word for an order cancelled after a fill, so each style uses one.
        if order.trades and order.status == "cancelled" and self._notes:
            return "partially_cancelled"
        return order.status

    def _amount(self, value: Decimal) -> Decimal | str:
        return plain(value) if self._notes else value
