"""BitDAX's replies, in our terms. Both its reference's forms and its server's are read."""

from decimal import Decimal
from typing import Any

from botsvc.domain.amounts import ZERO
from botsvc.domain.markets import Balance, Market, MarketList, Pair, Side
from botsvc.domain.orders import OrderReport, State, Style
from botsvc.exchanges import wire
from botsvc.exchanges.server_clock import ServerClock
from tests.compat.released_adapter.rest import TITLE

OPERATIONS = {Side.BUY: 0, Side.SELL: 1}
LIMIT_TYPE = 0
OTC_TYPE = 2
OPEN_STATE = 0

# The only rule that it publishes.
_STEP = Decimal("0.00000001")
_SIDES = {operation: side for side, operation in OPERATIONS.items()}
_STATES = {OPEN_STATE: State.OPEN, 1: State.FILLED, 2: State.CANCELLED, 3: State.REVERSED}


def pair_name(pair: Pair) -> str:
    return f"{pair.base}-{pair.quote}"


def markets(data: Any, summary: dict[Pair, Any]) -> MarketList:
    pairs = [Pair(row["base"].upper(), row["quote"].upper()) for row in wire.rows(data)]
    return MarketList(
        TITLE, (Market(pair, _STEP, _STEP, active=not int(summary.get(pair, {}).get("is_frozen", 0))) for pair in pairs)
    )


def summary(data: Any) -> dict[Pair, Any]:
    return {_pair(name): row for name, row in data["data"].items()}


def balances(data: Any) -> list[Balance]:
    return [
        Balance(asset.upper(), wire.amount(row["actual"]), wire.amount(row["orders"])) for asset, row in data.items()
    ]


def order(row: Any, server_clock: ServerClock) -> OrderReport:
    state, quantity = _STATES[int(row["state"])], wire.amount(row["quantity"])
    matches = [
        (wire.amount(match["quantity"]), wire.amount(match.get("order_price") or match["price"]))
        for match in row.get("matches") or ()
    ]
    matched = sum((size for size, _ in matches), ZERO)
    if row.get("quantity_left") is not None:
        filled = max(ZERO, quantity - wire.amount(row["quantity_left"]))
        # The reference calls state 1 only "closed".
        state = State.CANCELLED if state is State.FILLED and filled < quantity else state
    elif state is State.FILLED:
        filled = quantity
    else:
        filled = min(matched, quantity) if row.get("executed") else ZERO

    # vwap stays 0 until the order ends. Matches give the price only if they add up to the fill.
    average = wire.positive(row.get("vwap")) if state is not State.OPEN else None
    if average is None and matched and matched == filled:
        average = sum((size * price for size, price in matches), ZERO) / matched
    style, price, peg = _terms(row)
    return OrderReport(
        exchange_id=str(int(row["id"])),
        pair=_pair(row["pair"]),
        side=_SIDES[int(row["operation"])],
        style=style,
        state=state,
        quantity=quantity,
        price=price,
        filled=filled,
        average_price=average,
        created_at=server_clock.to_ours(wire.moment(row.get("created"))),
        updated_at=server_clock.to_ours(wire.moment(row.get("updated"))),
        peg=peg,
    )


def _terms(row: Any) -> tuple[Style, Decimal | None, Decimal | None]:
    """The style, price and peg. An OTC order's own `price` follows the market, so its bound stands for it."""
    if int(row["type"]) == LIMIT_TYPE:
        return Style.LIMIT, wire.positive(row.get("price")), None
    if int(row["type"]) == OTC_TYPE and row.get("otc_percent") is not None:
        return Style.PEGGED, wire.positive(row.get("otc_limit")), wire.amount(row["otc_percent"])
    return Style.OTHER, None, None


def _pair(name: str) -> Pair:
    base, quote = name.upper().replace("_", "-").rsplit("-", 1)
    return Pair(base, quote)
