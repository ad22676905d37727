"""Parses futures requests, and rejects what CoinDCX would."""

from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal

from botsvc.sandbox.exchanges.coindcx.rules import Fields, broken_rule, unprocessable
from botsvc.sandbox.exchanges.matching import InsufficientFunds
from botsvc.sandbox.exchanges.model import Side
from botsvc.sandbox.exchanges.perps.ledger import LeverageTooHigh, MarginNeeded, PositionTooLarge, WouldLiquidate
from botsvc.sandbox.exchanges.perps.markets import PERP_MARKETS, PerpMarket
from botsvc.sandbox.exchanges.perps.orders import Kind, PerpOrder, TimeInForce, sign, waits_for_rise
from botsvc.sandbox.exchanges.perps.positions import SimPosition
from botsvc.sandbox.exchanges.wire import plain

FUTURES = "/exchange/v1/derivatives/futures"
CURRENCIES = ("USDT", "INR")
CURRENCY_FIELD = "margin_currency_short_name"
BAND_PERCENT = Decimal(8)
KINDS: dict[str, Kind] = {
    "market_order": "market",
    "limit_order": "limit",
    "stop_limit": "stop_limit",
    "stop_market": "stop_market",
    "take_profit_limit": "take_profit_limit",
    "take_profit_market": "take_profit_market",
}
TIMES_IN_FORCE: dict[str, TimeInForce] = {
    "good_till_cancel": "gtc",
    "immediate_or_cancel": "ioc",
    "fill_or_kill": "fok",
}


def pair_of(market: PerpMarket) -> str:
    return f"B-{market.coin}_{market.quote}"


PAIRS = {pair_of(market): market for market in PERP_MARKETS.values()}


def price_range(market: PerpMarket) -> tuple[Decimal, Decimal]:
    return market.opening_price / 100, market.opening_price * 100


def read_market(fields: Fields) -> PerpMarket:
    return PAIRS[fields.choice("pair", *PAIRS)]


def read_currency(fields: Fields) -> str:
    return fields.choice(CURRENCY_FIELD, *CURRENCIES) if CURRENCY_FIELD in fields else "USDT"


def read_currencies(fields: Fields) -> list[str]:
    """Return the margin currencies of a list request, which sends an array. INR is left out unless requested."""
    currencies = fields.batch(CURRENCY_FIELD) if CURRENCY_FIELD in fields else ["USDT"]
    if not set(currencies) <= set(CURRENCIES):
        raise fields.invalid()
    return currencies


def read_order(fields: Fields, position: SimPosition) -> PerpOrder:
    """Build an order from the request, without placing it. `client_order_id` is ignored."""
    type_name = fields.choice("order_type", *KINDS)
    kind = KINDS[type_name]
    order = PerpOrder(position=position, side=fields.side(), kind=kind, quantity=fields.number("total_quantity"))
    fields.choice("notification", "no_notification", "email_notification", "push_notification")
    if kind.endswith("limit"):
        if "price" not in fields:
            raise unprocessable(f"Price can't be empty for {type_name} Order")
        order.price = fields.number("price")
    elif "price" in fields or "time_in_force" in fields:
        raise unprocessable("A market order takes no price and no time_in_force")
    if "time_in_force" in fields:
        order.time_in_force = TIMES_IN_FORCE[fields.choice("time_in_force", *TIMES_IN_FORCE)]
    if "leverage" in fields and fields.number("leverage") != position.leverage:
        raise unprocessable("Order leverage must be equal to position leverage")
    order.reduce_only = fields.flag("reduce_only")
    if order.reduce_only and kind != "limit":
        raise broken_rule("reduce_only is for limit orders only")
    if order.reduce_only and not position.reducible_by(order.side):
        raise broken_rule("There is no position to reduce")
    if kind not in ("market", "limit"):
        order.trigger = fields.number("stop_price")
    elif not position.reducible_by(order.side):
        _read_guards(fields, order)
    return order


def _read_guards(fields: Fields, order: PerpOrder) -> None:
    if "stop_loss_price" in fields:
        order.guards["stop_market"] = fields.number("stop_loss_price")
    if "take_profit_price" in fields:
        order.guards["take_profit_market"] = fields.number("take_profit_price")
    entry = order.position.mark if order.price is None or order.crosses else order.price
    for kind, trigger in order.guards.items():
        check_trigger(order.position.market, kind, "sell" if order.side == "buy" else "buy", trigger, entry)


def check_active(position: SimPosition) -> None:
    if not position.wallet.prices.current_rules(position.market).active:
        raise broken_rule("Instrument is not active")


def check_order(order: PerpOrder) -> None:
    """Raise Refusal if the market is halted, or the order breaks its quantity, price or exit-only rules."""
    check_active(order.position)
    market, mark = order.position.wallet.prices.current_rules(order.position.market), order.position.mark
    variant, max_quantity = ("limit", market.max_quantity) if order.price else ("market", market.max_quantity_market)
    if order.quantity > max_quantity:
        raise unprocessable(f"Quantity for {variant} variant orders should be less than {plain(max_quantity)}")
    if order.quantity < market.step:
        raise unprocessable(f"Quantity should be greater than {plain(market.step)}")
    if order.quantity % market.step:
        raise broken_rule(f"Quantity should be divisible by {plain(market.step)}")
    if order.trigger is not None:
        check_trigger(market, order.kind, order.side, order.trigger, mark)
    if order.price is not None:
        _check_price(market, order.price)
        _check_limit(order, order.price, order.trigger or mark)
    if order.quantity * (order.price or mark) < market.min_notional:
        raise broken_rule(f"Minimum order value should be {plain(market.min_notional)} USDT")
    if market.exit_only and order.opening_value:
        raise broken_rule("Instrument is in exit-only mode")


def check_trigger(market: PerpMarket, kind: Kind, side: Side, trigger: Decimal, current: Decimal) -> None:
    """Raise BrokenRule if the trigger is not a valid price, or `current` has already reached it."""
    _check_price(market, trigger)
    rising = waits_for_rise(kind, side)
    if trigger <= current if rising else trigger >= current:
        raise broken_rule(f"Trigger price should be {'greater' if rising else 'less'} than the current price")


def _check_price(market: PerpMarket, price: Decimal) -> None:
    min_price, max_price = price_range(market)
    if not min_price <= price <= max_price:
        raise broken_rule("Price is out of permissible range")
    if price % market.price_step:
        raise broken_rule(f"Price should be divisible by {plain(market.price_step)}")


def _check_limit(order: PerpOrder, price: Decimal, centre: Decimal) -> None:
    """Check a limit price against the price band and the order's trigger.

    The band limits only how far an order crosses the market. An order may rest at any distance.
    """
    direction, buying = sign(order.side), order.side == "buy"
    edge = centre * (1 + direction * BAND_PERCENT / 100)
    if (price - edge) * direction > 0:
        raise broken_rule(f"Please enter a value {'lower' if buying else 'higher'} than {plain(edge)}")
    if order.trigger is not None and (price - order.trigger) * direction < 0:
        raise broken_rule(f"Limit price should be {'greater' if buying else 'less'} than the trigger price")


@contextmanager
def translating_errors(position: SimPosition) -> Iterator[None]:
    """Convert the engine's exceptions into CoinDCX's error replies."""
    try:
        yield
    except InsufficientFunds:
        raise broken_rule("Insufficient funds") from None
    except PositionTooLarge as over:
        raise broken_rule(f"Order is exceeding the max allowed position of {plain(over.limit)} USDT.") from None
    except LeverageTooHigh as over:
        raise broken_rule(f"Max allowed leverage for current position size = {plain(over.limit)}x") from None
    except MarginNeeded as over:
        raise unprocessable(f"Max {plain(over.limit)} {position.currency} can be removed") from None
    except WouldLiquidate:
        raise unprocessable("Liquidation will be triggered instantly") from None
