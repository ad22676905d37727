"""Parses futures request fields, and rejects what Cobidex would."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from decimal import ROUND_FLOOR, Decimal

from aiohttp import web

from botsvc.sandbox.exchanges.cobidex.contracts import CONTRACTS, MAX_OPEN_ORDERS, MAX_ORDER_VALUE, Contract
from botsvc.sandbox.exchanges.cobidex.errors import Error
from botsvc.sandbox.exchanges.matching import InsufficientFunds
from botsvc.sandbox.exchanges.model import Side, SimAccount, Style
from botsvc.sandbox.exchanges.perps.book import PerpBook
from botsvc.sandbox.exchanges.perps.ledger import OverLimit, WouldLiquidate
from botsvc.sandbox.exchanges.perps.orders import PerpOrder, TimeInForce
from botsvc.sandbox.exchanges.prices import to_step
from botsvc.sandbox.exchanges.wire import decode_object, positive_amount, whole_number

MAX_CLIENT_ID_LENGTH = 31
TIMES_IN_FORCE: dict[str, TimeInForce] = {"IOC": "ioc", "FOK": "fok", "POST_ONLY": "post_only"}


class Fields:
    """The fields of a GET's query or a POST's JSON body. A missing or invalid field raises Refusal."""

    def __init__(self, style: Style, request: web.Request, body: bytes = b"") -> None:
        self.style: Style = style
        self._values: Mapping[str, object] = (
            request.query if request.method == "GET" else decode_object(request, body) or {}
        )

    def __contains__(self, name: str) -> bool:
        return self._values.get(name) is not None

    def require(self, condition: object, error: Error = Error.PARAMETER) -> None:
        if not condition:
            raise error.refusal(self.style)

    def text(self, name: str) -> str:
        """Return a field as text. An integer is accepted too, since ids come in both forms."""
        self.require(isinstance(self._values.get(name), str | int))
        return str(self._values[name])

    def choice(self, name: str, *allowed: str) -> str:
        self.require(self.text(name) in allowed)
        return self.text(name)

    def amount(self, name: str) -> Decimal:
        if (amount := positive_amount(self._values.get(name))) is None:
            raise Error.PARAMETER.refusal(self.style)
        return amount

    def integer(self, name: str, default: int | None = None) -> int:
        if (value := whole_number(self._values[name]) if name in self else default) is None:
            raise Error.PARAMETER.refusal(self.style)
        return value

    def contract(self) -> Contract:
        self.require(self.text("contractName") in CONTRACTS, Error.CONTRACT)
        return CONTRACTS[self.text("contractName")]

    def trading_contract(self) -> Contract:
        self.require(self.contract().trades, Error.CONTRACT)
        return self.contract()


def read_order(fields: Fields, book: PerpBook, account: SimAccount) -> PerpOrder:
    """Validate an order request, and return the order without placing it.

    As a side effect, a position that is flat and has no orders takes the margin type that the request asks for.
    """
    contract = fields.trading_contract()
    contract = replace(contract, market=book.prices.current_rules(contract.market))
    fields.require(contract.market.active, Error.CONTRACT)
    side: Side = "buy" if fields.choice("side", "BUY", "SELL") == "BUY" else "sell"
    opens, cross = fields.choice("open", "OPEN", "CLOSE") == "OPEN", fields.choice("positionType", "1", "2") == "1"
    price = fields.amount("price") if fields.choice("type", "LIMIT", "MARKET") == "LIMIT" else None
    fields.require("clientOrderId" not in fields or len(fields.text("clientOrderId")) <= MAX_CLIENT_ID_LENGTH)
    symbol = contract.market.symbol
    quantity = _quantity(fields, contract, price, book.prices.touch(symbol, side), opens=opens)

    position = book.position(account, symbol, direction="long" if (side == "buy") == opens else "short")
    fields.require(not position.frozen, Error.FROZEN)
    fields.require(opens or (position.quantity and position.cross == cross), Error.NO_POSITION)
    fields.require(position.cross == cross or not (position.quantity or position.live_orders), Error.MARGIN_TYPE)
    resting = sum(len(each.live_orders) for each in book.positions(account) if each.symbol == symbol)
    fields.require(resting < MAX_OPEN_ORDERS, Error.TOO_MANY_ORDERS)

    order = PerpOrder(
        position=position,
        side=side,
        kind="market" if price is None else "limit",
        quantity=quantity,
        price=price,
        reduce_only=not opens,
    )
    if "timeInForce" in fields:
        order.time_in_force = TIMES_IN_FORCE[fields.choice("timeInForce", *TIMES_IN_FORCE)]
    position.cross = cross
    return order


def _quantity(fields: Fields, contract: Contract, price: Decimal | None, touch: Decimal, *, opens: bool) -> Decimal:
    """Validate the order's size and price, and return its quantity in coins."""
    market, volume = contract.market, fields.amount("volume")
    if price is None and opens and fields.style == "notes":
        # The volume is read as USDT.
        quantity = to_step(volume / touch, contract.multiplier, ROUND_FLOOR)
    else:
        fields.require(volume == volume.to_integral_value(), Error.PRECISION)
        quantity = volume * contract.multiplier
    fields.require(price is None or not price % market.price_step, Error.PRECISION)
    fields.require(quantity <= (market.max_quantity if price else market.max_quantity_market), Error.SIZE)
    fields.require(market.min_notional <= quantity * (price or touch) <= MAX_ORDER_VALUE, Error.SIZE)
    return quantity


@contextmanager
def translating_errors(style: Style) -> Iterator[None]:
    """Convert the engine's exceptions into Cobidex's error replies."""
    try:
        yield
    except InsufficientFunds:
        raise Error.FUNDS.refusal(style) from None
    except (OverLimit, WouldLiquidate):
        raise Error.LEVERAGE.refusal(style) from None
