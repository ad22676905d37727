"""Parses Cobidex's futures replies into domain objects, converting sizes from contracts to coins."""

from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

from botsvc.domain.amounts import ONE, ZERO
from botsvc.domain.intents import MarginMode, TimeInForce
from botsvc.domain.market_data import OrderBook
from botsvc.domain.markets import Balance, LeverageRules, Market, MarketKind, MarketList, Pair, Side
from botsvc.domain.orders import OrderPurpose, OrderReport, OrderStatus, OrderType
from botsvc.domain.positions import AccountPositions, CrossPool, MarginSettings, Position, PositionRef
from botsvc.exchanges import wire
from botsvc.exchanges.cobidex import market_data
from botsvc.exchanges.cobidex.rest import TITLE
from botsvc.exchanges.server_clock import ServerClock

POSITION_TYPES = {MarginMode.CROSS: 1, MarginMode.ISOLATED: 2}
TIMES_IN_FORCE = {TimeInForce.IOC: "IOC", TimeInForce.FOK: "FOK", TimeInForce.POST_ONLY: "POST_ONLY"}

_STATUSES = {
    **dict.fromkeys(("INIT", "NEW", "PART_FILLED", "PARTIALLY_FILLED", "PENDING_CANCEL"), OrderStatus.OPEN),
    **dict.fromkeys(("CANCELED", "CANCELLED", "EXPIRED"), OrderStatus.CANCELLED),
    "FILLED": OrderStatus.FILLED,
    "REJECTED": OrderStatus.REJECTED,
}


@dataclass(frozen=True)
class Contract:
    """A futures contract: its name on Cobidex, its rules, and the size of one contract (`multiplier`)."""

    name: str
    market: Market
    multiplier: Decimal
    # An inverse contract's multiplier is a value, not a number of coins. Such contracts are monitored but not traded.
    inverse: bool

    def to_coins(self, volume: Any, price: Decimal | None) -> Decimal:
        """Convert a number of contracts to coins. Only an inverse contract needs the price."""
        size = wire.amount(volume) * self.multiplier
        return round(size / price, 8) if self.inverse and price else size


@dataclass(frozen=True)
class Catalogue:
    """The markets offered for trading, and every contract, offered or not, by name and by pair."""

    markets: MarketList
    by_name: dict[str, Contract]
    by_pair: dict[Pair, Contract]


def catalogue(data: Any) -> Catalogue:
    contracts = [_contract(row) for row in wire.rows(data)]
    # Test and mixed contracts are not offered.
    offered = [each.market for each in contracts if each.name.startswith("E-") and not each.inverse]
    by_pair = {each.market.pair: each for each in contracts}
    return Catalogue(MarketList(TITLE, offered), {each.name: each for each in contracts}, by_pair)


def _contract(row: Any) -> Contract:
    name, multiplier = row["symbol"], wire.amount(row["multiplier"])
    base, quote = name.removeprefix("E-").upper().rsplit("-", 1)
    max_volume = wire.positive(row.get("maxLimitVolume"))
    market = Market(
        pair=Pair(base, quote, MarketKind.PERPETUAL),
        quantity_step=multiplier,
        price_step=ONE.scaleb(-int(row["pricePrecision"])),
        min_quantity=multiplier * wire.amount(row.get("minOrderVolume") or 1),
        max_quantity=max_volume and max_volume * multiplier,
        min_value=wire.positive(row.get("minOrderMoney")) or ZERO,
        # No market orders: some exchanges that run the same software read an opening market order's volume as USDT.
        max_market_quantity=ZERO,
        active=int(row["status"]) == 1,
        lending=LeverageRules(),
    )
    return Contract(name, market, multiplier, inverse=int(row.get("side", 1)) == 0)


def book(data: Any, contract: Contract) -> OrderBook:
    in_contracts = market_data.book(data)
    return OrderBook(
        *(
            [(price, contract.to_coins(size, price)) for price, size in side]
            for side in (in_contracts.bids, in_contracts.asks)
        )
    )


def balances(data: Any) -> list[Balance]:
    held_fields = ("accountLock", "partPositionNormal", "totalPositionNormal")
    return [
        Balance(
            row["marginCoin"].upper(),
            wire.amount(row["accountNormal"]),
            sum((wire.amount(row.get(name) or 0) for name in held_fields), ZERO),
        )
        for row in wire.rows(data["account"])
    ]


def position_rows(data: Any) -> list[tuple[Any, str, Any]]:
    """Return (wallet row, contract name, position row) for each open position in an account reply."""
    return [
        (wallet, group["contractName"], row)
        for wallet in wire.rows(data["account"])
        for group in wallet["positionVos"] or ()
        for row in group["positions"] or ()
        if wire.positive(row["volume"]) and int(row.get("status", 1))
    ]


def exposure(data: Any, contracts: dict[str, Contract]) -> AccountPositions:
    """Parse an account reply into its open positions, their marks and the cross margin pool."""
    positions: dict[PositionRef, Position] = {}
    marks: dict[Pair, Decimal] = {}
    pool = None
    for wallet, name, row in position_rows(data):
        position, mark = (
            _position(row, contracts[name], wallet["marginCoin"].upper()),
            wire.positive(row.get("indexPrice")),
        )
        if position.ref in positions:
            position = replace(position, ref=replace(position.ref, tag=position.exchange_id))
        positions[position.ref] = position
        if mark:
            marks[position.ref.pair] = mark
        if position.terms.mode is MarginMode.CROSS and position.rate == ONE:
            price, pool = mark or position.entry, pool or CrossPool(wire.amount(wallet["totalEquity"]), ZERO)
            maintenance = wire.amount(row.get("keepRate") or 0) * position.quantity * price
            pool = CrossPool(pool.funds - position.profit(price), pool.maintenance + maintenance)
    return AccountPositions(tuple(positions.values()), pool, marks)


def _position(row: Any, contract: Contract, currency: str) -> Position:
    entry, pair = wire.amount(row["avgPrice"]), contract.market.pair
    is_cross = int(row["positionType"]) == POSITION_TYPES[MarginMode.CROSS]
    return Position(
        # The API reference is mistranslated here: BUY means long.
        ref=PositionRef(pair, Side(row["side"].lower()), currency),
        exchange_id=wire.identifier(row["id"]),
        quantity=contract.to_coins(row["volume"], entry),
        entry=entry,
        terms=MarginSettings(
            wire.positive(row["leverageLevel"]), MarginMode.CROSS if is_cross else MarginMode.ISOLATED, currency
        ),
        margin=wire.amount(row["holdAmount"]) * (entry if contract.inverse else ONE),
        liquidation_price=None if is_cross else wire.positive(row.get("reducePrice")),
        reserved=contract.to_coins(row.get("pendingCloseVolume") or 0, entry),
        being_liquidated=int(row.get("freezeLock") or 0) == 1,
        rate=ONE if currency == pair.quote else None,
    )


def order_rows(data: Any) -> list[Any]:
    """Return the rows in a reply, which may be a list, a single row or nothing."""
    return [] if data is None else data if isinstance(data, list) else [data]


def order(row: Any, contract: Contract, server_clock: ServerClock) -> OrderReport:
    at_market = str(row["type"]).upper() == "MARKET"
    price, average = None if at_market else wire.positive(row.get("price")), wire.positive(row.get("avgPrice"))
    status, filled = _STATUSES[row["status"].upper()], contract.to_coins(row.get("executedQty") or 0, price or average)
    purpose = OrderPurpose.CLOSE if str(row.get("action")).upper() == "CLOSE" else OrderPurpose.TRADE
    quantity = contract.to_coins(row["origQty"], price or average)
    # The size of a market order that opens a position may be in USDT.
    if at_market and purpose is OrderPurpose.TRADE and filled:
        quantity = filled
    return OrderReport(
        exchange_id=wire.identifier(row["orderId"]),
        pair=contract.market.pair,
        side=Side(row["side"].lower()),
        style=OrderType.MARKET if at_market else OrderType.LIMIT,
        state=status,
        quantity=quantity,
        price=price,
        filled=filled,
        average_price=average,
        client_id=row.get("clientOrderId") or None,
        created_at=server_clock.to_ours(wire.moment(row.get("transactTime"))),
        role=purpose,
    )


def own_order_id(trade: Any) -> str:
    """Return the id of the account's own order in a trade, which names the orders of both sides."""
    is_buyer = trade["isBuyer"] if "isBuyer" in trade else trade["side"].upper() == "BUY"
    return wire.identifier(trade["bidId" if is_buyer else "askId"])
