"""Formats futures orders, positions and their history as CoinDCX shows them."""

import uuid
from decimal import Decimal

from botsvc.sandbox.exchanges.clock import Clock
from botsvc.sandbox.exchanges.coindcx.futures.rules import CURRENCY_FIELD, KINDS, pair_of
from botsvc.sandbox.exchanges.model import ZERO, Style
from botsvc.sandbox.exchanges.perps.markets import LIQUIDATION_FEE_RATE, MAKER_FEE_RATE, TAKER_FEE_RATE
from botsvc.sandbox.exchanges.perps.orders import FundingPayment, PerpOrder, PerpTrade, money
from botsvc.sandbox.exchanges.perps.positions import RATES, SimPosition, Wallet
from botsvc.sandbox.exchanges.wire import Json

TYPE_NAMES = {kind: name for name, kind in KINDS.items()}


def stable_id(*parts: object) -> str:
    """Return a UUID that is always the same for the same arguments."""
    return str(uuid.uuid5(uuid.NAMESPACE_OID, " ".join(map(str, parts))))


def position_id(position: SimPosition) -> str:
    return stable_id(position.wallet.account.key, position.symbol, position.currency)


def order_status(order: PerpOrder) -> str:
    if order.trades and order.status in ("open", "cancelled"):
        return "partially_filled" if order.live else "partially_cancelled"
    return order.status


def _margin_type(cross: bool) -> str:
    return "crossed" if cross else "isolated"


class FuturesViews:
    """Builds the JSON of futures orders, positions, trades and transactions."""

    def __init__(self, style: Style, clock: Clock) -> None:
        self._notes = style == "notes"
        self._clock = clock

    def order(self, order: PerpOrder) -> Json:
        row = self._order(order)
        if self._notes:
            return row
        # The reference's REST samples show these nulls as the string "None".
        return row | {name: row[name] or "None" for name in ("order_category", "group_id", "group_status")}

    def order_event(self, order: PerpOrder) -> Json:
        return self._order(order) | {"trades": []}

    def position(self, position: SimPosition) -> Json:
        row = {
            "id": position_id(position),
            "pair": pair_of(position.market),
            "active_pos": position.quantity,
            "inactive_pos_buy": position.pending("buy"),
            "inactive_pos_sell": position.pending("sell"),
            "avg_price": position.entry,
            # Under cross margin this value is plausible but wrong.
            "liquidation_price": position.isolated_liquidation_price,
            "locked_margin": position.margin,
            "locked_user_margin": position.posted,
            "locked_order_margin": position.order_margin,
            "take_profit_trigger": position.take_profit,
            "stop_loss_trigger": position.stop_loss,
            "leverage": position.leverage,
            "maintenance_margin": position.maintenance,
            "mark_price": position.mark_when_updated,
            "margin_type": _margin_type(position.cross),
            "updated_at": self._clock.milliseconds(position.updated_at),
        } | self._currency(position.wallet, "settlement_currency_avg_price")
        if position.mark_when_updated is not None:
            return row
        never_used = dict.fromkeys(("leverage", "maintenance_margin", "margin_type"))
        return row | never_used | {"take_profit_trigger": 0, "stop_loss_trigger": 0}

    def position_event(self, position: SimPosition) -> Json:
        row = self.position(position)
        if not self._notes:
            # The reference's event does not have this field.
            del row["margin_type"]
        return row

    def trade(self, trade: PerpTrade) -> Json:
        order = trade.order
        row = {
            "order_id": order.id,
            "pair": pair_of(order.position.market),
            "side": order.side,
            "price": trade.price,
            "quantity": trade.quantity,
            "is_maker": trade.maker,
            "fee_amount": trade.fee,
            "timestamp": self._clock.milliseconds(trade.at) + Decimal("0.25"),
        } | self._currency(order.position.wallet)
        return row | {"fill_id": stable_id("fill", trade.id)} if self._notes else row

    def transaction(self, entry: PerpTrade | FundingPayment) -> Json:
        if isinstance(entry, PerpTrade):
            position, amount, fee = entry.order.position, entry.profit, entry.fee
            stage: str = "liquidation" if entry.order.stage == "liquidate" else entry.order.stage
            parent, parent_id = "Order", entry.order.id
        else:
            position, amount, fee = entry.position, entry.amount, ZERO
            stage, parent, parent_id = "funding", "Funding", stable_id("funding", entry.id)
        return {
            "pair": pair_of(position.market),
            "position_id": position_id(position),
            "stage": stage,
            "amount": amount,
            "fee_amount": fee,
            # These are the prices of one USDT, not of the trade.
            "price_in_inr": RATES["INR"],
            "price_in_btc": round(1 / position.wallet.prices.mids["BTCUSDT"], 12),
            "price_in_usdt": 1,
            "source": "system" if stage in ("liquidation", "funding") else "user",
            "parent_type": f"Derivatives::Futures::{parent}",
            "parent_id": parent_id,
            "created_at": self._clock.milliseconds(entry.at),
            "updated_at": self._clock.milliseconds(entry.at),
        } | self._currency(position.wallet)

    def _order(self, order: PerpOrder) -> Json:
        price = order.price or (ZERO if order.trigger else order.mark_when_placed)
        return {
            "id": order.id,
            "pair": pair_of(order.position.market),
            "side": order.side,
            "status": order_status(order),
            "order_type": TYPE_NAMES[order.kind],
            "stage": order.stage,
            "order_category": "complete_tpsl" if order.stage == "tpsl_exit" else None,
            "group_id": order.group_id,
            "group_status": None,
            "price": price,
            "stop_price": order.trigger or ZERO,
            "stop_trigger_instruction": "last_price",
            "avg_price": order.average_price,
            "total_quantity": order.quantity,
            "remaining_quantity": order.unfilled if order.live else ZERO,
            "cancelled_quantity": ZERO if order.live else order.unfilled,
            "leverage": order.leverage,
            "position_margin_type": _margin_type(order.cross),
            "ideal_margin": money(order.quantity * price / order.leverage),
            "maker_fee": MAKER_FEE_RATE * 100,
            "taker_fee": TAKER_FEE_RATE * 100,
            "liquidation_fee": LIQUIDATION_FEE_RATE * 100 if order.stage == "liquidate" else None,
            "fee_amount": order.fee,
            "notification": "no_notification",
            "display_message": None,
            "created_at": self._clock.milliseconds(order.created_at),
            "updated_at": self._clock.milliseconds(order.updated_at),
        } | self._currency(order.position.wallet)

    def _currency(self, wallet: Wallet, rate_field: str | None = None) -> Json:
        row: Json = {CURRENCY_FIELD: wallet.currency}
        return row | {rate_field: wallet.rate} if rate_field and self._notes else row
