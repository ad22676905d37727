"""Formats futures orders, trades and the account as Cobidex shows them."""

from decimal import Decimal

from botsvc.sandbox.exchanges.clock import Clock
from botsvc.sandbox.exchanges.cobidex.contracts import BY_SYMBOL
from botsvc.sandbox.exchanges.model import ZERO, Style
from botsvc.sandbox.exchanges.perps.markets import TAKER_FEE_RATE, tier_of
from botsvc.sandbox.exchanges.perps.orders import FundingPayment, PerpOrder, PerpTrade, money
from botsvc.sandbox.exchanges.perps.positions import SimPosition, Wallet
from botsvc.sandbox.exchanges.wire import Json, plain

USER_ID = 20_417
# Added to a trade's id to make the id of the counterparty's order.
COUNTERPARTY_ORDERS = 310_000_000_000_000_000


class Views:
    """Builds the JSON of futures orders, trades and the account. Sizes are in contracts."""

    def __init__(self, style: Style, clock: Clock) -> None:
        self._notes = style == "notes"
        self._clock = clock

    def order(self, order: PerpOrder) -> Json:
        contract = BY_SYMBOL[order.symbol]
        return {
            "orderId": int(order.id),
            "contractName": contract.name,
            "side": order.side.upper(),
            "action": "CLOSE" if order.reduce_only else "OPEN",
            "type": order.kind.upper(),
            "status": self._status(order),
            "price": order.price or ZERO,
            "avgPrice": order.average_price,
            "origQty": contract.volume(order.quantity),
            "executedQty": contract.volume(order.filled),
            "transactTime": str(self._clock.milliseconds(order.created_at)),
        }

    def trade(self, trade: PerpTrade) -> Json:
        order, contract = trade.order, BY_SYMBOL[trade.order.symbol]
        ours, theirs, buying = int(order.id), COUNTERPARTY_ORDERS + trade.id, order.side == "buy"
        return {
            # The reference's sample and its field table name this field differently.
            "tradeId" if self._notes else "id": trade.id,
            "symbol": order.symbol,
            "contractName": contract.name,
            "bidId": ours if buying else theirs,
            "askId": theirs if buying else ours,
            "side": order.side.upper(),
            "isBuyer": buying,
            "isMaker": trade.maker,
            "price": plain(trade.price),
            "qty": plain(contract.volume(trade.quantity)),
            "amount": plain(trade.quantity * trade.price),
            "fee": plain(trade.fee),
            "time": self._clock.milliseconds(trade.at),
        }

    def account(self, wallet: Wallet) -> Json:
        crossed, isolated = wallet.open(cross=True), wallet.open(cross=False)
        isolated_equity = wallet.margin(cross=False) + wallet.unrealised(cross=False)
        groups = [
            {
                "contractId": contract.id,
                "contractName": contract.name,
                "contractSymbol": contract.name.partition("-")[2],
                "positions": positions,
            }
            for symbol, contract in BY_SYMBOL.items()
            if (positions := [self._position(each) for each in crossed + isolated if each.symbol == symbol])
        ]
        return {
            "marginCoin": wallet.currency,
            "accountNormal": max(ZERO, wallet.free),
            "accountLock": wallet.order_margin(cross=True) + wallet.order_margin(cross=False),
            "partPositionNormal": wallet.margin(cross=False),
            "totalPositionNormal": wallet.margin(cross=True),
            "totalCost": wallet.margin(cross=True),
            "achievedAmount": sum((each.profit for each in wallet.history if isinstance(each, PerpTrade)), ZERO),
            "unrealizedAmount": wallet.unrealised(cross=True) + wallet.unrealised(cross=False),
            "totalEquity": wallet.cross_equity,
            "partEquity": isolated_equity,
            "totalMarginRate": _margin_rate(wallet.cross_equity, crossed),
            "sumMarginRate": _margin_rate(wallet.cross_equity + isolated_equity, crossed + isolated),
            "positionVos": groups,
        }

    def _position(self, position: SimPosition) -> Json:
        contract, wallet, opening = BY_SYMBOL[position.symbol], position.wallet, position.opened_by
        assert opening is not None
        since = [entry for entry in wallet.history if entry.id >= opening.id]
        trades = [each for each in since if isinstance(each, PerpTrade) and each.order.position is position]
        funding = sum(each.amount for each in since if isinstance(each, FundingPayment) and each.position is position)
        profit, fees = sum(trade.profit for trade in trades), sum(trade.fee for trade in trades)
        closed = sum((trade.quantity for trade in trades if trade.order.reduce_only), ZERO)
        proceeds = sum((trade.quantity * trade.price for trade in trades if trade.order.reduce_only), ZERO)
        if position.cross:
            margin_rate = _margin_rate(wallet.cross_equity, wallet.open(cross=True))
        else:
            margin_rate = _margin_rate(position.margin + position.unrealised, [position])
        return {
            "id": opening.id,
            "uid": USER_ID,
            "contractId": contract.id,
            "status": 1,
            "freezeLock": int(position.frozen),
            "positionType": 1 if position.cross else 2,
            "side": "BUY" if position.quantity > 0 else "SELL",
            "leverageLevel": position.leverage,
            "volume": contract.volume(abs(position.quantity)),
            "closeVolume": contract.volume(closed),
            "pendingCloseVolume": contract.volume(position.pending(position.closing_side)),
            "openPrice": position.entry,
            "avgPrice": position.entry,
            "closePrice": money(proceeds / closed) if closed else ZERO,
            "indexPrice": position.mark,
            "reducePrice": position.liquidation_price or (-1 if self._notes else 0),
            "holdAmount": position.margin,
            "positionBalance": abs(position.quantity) * position.mark,
            "marginRate": margin_rate,
            "keepRate": tier_of(position.notional).maintenance_rate,
            "maxFeeRate": TAKER_FEE_RATE,
            "unRealizedAmount": position.unrealised,
            "openRealizedAmount": position.unrealised,
            "returnRate": round(position.unrealised / position.posted, 4) if position.posted else ZERO,
            "closeProfit": profit,
            "realizedAmount": profit,
            "historyRealizedAmount": profit - fees + funding,
            "tradeFee": -fees,
            "capitalFee": funding,
            "ctime": self._clock.iso(opening.at).partition(".")[0],
            "mtime": self._clock.iso(position.updated_at).partition(".")[0],
        }

    def _status(self, order: PerpOrder) -> str:
        if order.status == "open" and order.trades:
            return "PART_FILLED" if self._notes else "PARTIALLY_FILLED"
        if order.status == "open":
            return "INIT" if self._notes else "NEW"
        if order.status == "cancelled" and self._notes:
            return "EXPIRED" if order.time_in_force in ("ioc", "fok") and not order.trades else "CANCELED"
        return order.status.upper()


def _margin_rate(equity: Decimal, positions: list[SimPosition]) -> Decimal:
    """Return equity divided by position value, which falls as the risk rises."""
    value = sum(abs(position.quantity) * position.mark for position in positions)
    return round(equity / value, 4) if value else ZERO
