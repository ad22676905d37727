"""Parsers for BitDAX's markets, balances and orders.

They accept both the formats in the API reference and those that the server sends.
"""

from decimal import Decimal
from typing import Any

from botsvc.domain.amounts import ZERO
from botsvc.domain.markets import Balance, Market, MarketList, Pair, Side
from botsvc.domain.orders import OrderReport, OrderStatus, OrderType
from botsvc.exchanges import wire
from botsvc.exchanges.bitdax.rest import TITLE
from botsvc.exchanges.server_clock import ServerClock

OPERATIONS = {Side.BUY: 0, Side.SELL: 1}
LIMIT_TYPE = 0
OTC_TYPE = 2
OPEN_STATE = 0

# The step for both quantities and prices, which is the only market rule that BitDAX publishes.
_STEP = Decimal("0.00000001")
_SIDES = {operation: side for side, operation in OPERATIONS.items()}
_STATES = {OPEN_STATE: OrderStatus.OPEN, 1: OrderStatus.FILLED, 2: OrderStatus.CANCELLED, 3: OrderStatus.REVERSED}


def pair_name(pair: Pair) -> str:
    return f"{pair.base}-{pair.quote}"


def markets(data: Any, summary: dict[Pair, Any]) -> MarketList:
    """Parse the list of markets. Those that `summary` shows as frozen are inactive."""
    pairs = [Pair(row["base"].upper(), row["quote"].upper()) for row in wire.rows(data)]
    return MarketList(
        TITLE, (Market(pair, _STEP, _STEP, active=not int(summary.get(pair, {}).get("is_frozen", 0))) for pair in pairs)
    )


def summary(data: Any) -> dict[Pair, Any]:
    """Return the summary's unparsed rows by pair."""
    return {_pair(name): row for name, row in data["data"].items()}


def balances(data: Any) -> list[Balance]:
    return [
        Balance(asset.upper(), wire.amount(row["actual"]), wire.amount(row["orders"])) for asset, row in data.items()
    ]


def order(row: Any, server_clock: ServerClock) -> OrderReport:
    """Parse an order row into a report, deriving its filled quantity and average price from the fields present."""
    state, quantity = _STATES[int(row["state"])], wire.amount(row["quantity"])
    matches = [
        (wire.amount(match["quantity"]), wire.amount(match.get("order_price") or match["price"]))
        for match in row.get("matches") or ()
    ]
    matched = sum((size for size, _ in matches), ZERO)
    if row.get("quantity_left") is not None:
        filled = max(ZERO, quantity - wire.amount(row["quantity_left"]))
        # The API reference describes state 1 only as "closed", so it may not mean fully filled.
        state = OrderStatus.CANCELLED if state is OrderStatus.FILLED and filled < quantity else state
    elif state is OrderStatus.FILLED:
        filled = quantity
    else:
        filled = min(matched, quantity) if row.get("executed") else ZERO

    # vwap stays 0 until the order ends. The matches give the price only if they add up to the filled quantity.
    average = wire.positive(row.get("vwap")) if state is not OrderStatus.OPEN else None
    if average is None and matched and matched == filled:
        average = sum((size * price for size, price in matches), ZERO) / matched
    order_type, price, peg = _type_and_prices(row)
    return OrderReport(
        exchange_id=str(int(row["id"])),
        pair=_pair(row["pair"]),
        side=_SIDES[int(row["operation"])],
        style=order_type,
        state=state,
        quantity=quantity,
        price=price,
        filled=filled,
        average_price=average,
        created_at=server_clock.to_ours(wire.moment(row.get("created"))),
        updated_at=server_clock.to_ours(wire.moment(row.get("updated"))),
        peg=peg,
    )


def _type_and_prices(row: Any) -> tuple[OrderType, Decimal | None, Decimal | None]:
    """Return an order's type, price and peg.

    An OTC order's own `price` follows the market, so its bound is returned as the price.
    """
    if int(row["type"]) == LIMIT_TYPE:
        return OrderType.LIMIT, wire.positive(row.get("price")), None
    if int(row["type"]) == OTC_TYPE and row.get("otc_percent") is not None:
        return OrderType.PEGGED, wire.positive(row.get("otc_limit")), wire.amount(row["otc_percent"])
    return OrderType.OTHER, None, None


def _pair(name: str) -> Pair:
    base, quote = name.upper().replace("_", "-").rsplit("-", 1)
    return Pair(base, quote)
