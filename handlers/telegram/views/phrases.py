"""The wording that several views share."""

from decimal import Decimal

from aiogram.utils.formatting import Bold, Text

from botsvc.domain.accounts import AccountLabel
from botsvc.domain.amounts import approximate, exact, money
from botsvc.domain.markets import Balance, MarketKind, Pair, Side
from botsvc.domain.orders import Order, OrderPurpose, OrderType
from botsvc.domain.positions import Bracket, MarginSettings, Position
from botsvc.services.commands.stops import EmulatedStop


def account(label: AccountLabel) -> str:
    return f"{label.name} ({label.exchange_title})"


def coins(quantity: Decimal, pair: Pair) -> str:
    return f"{exact(quantity)} {pair.base}"


def price(amount: Decimal, pair: Pair) -> str:
    return f"{exact(amount)} {pair.quote}".rstrip()


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def headline(sign: str, title: str, what: str) -> Text:
    return Text(f"{sign} ", Bold(f"{title}:"), f" {what}")


def terms(order: Order) -> str:
    """As in: buy 0.01 BTC at 59,000 USDT"""
    size = (
        f"{order.pair.base} for {price(order.spend, order.pair)}" if order.spend else coins(order.quantity, order.pair)
    )
    if order.role is not OrderPurpose.TRADE and order.pair.kind is not MarketKind.SPOT:
        what = f"close {size} of the {order.side.opposite.direction}"
    else:
        # One placed elsewhere may open a position or reduce one, so only its side is certain.
        what = f"{order.pair.kind.verb(order.side) if order.aim else order.side} {size}"
    when = f", once the price reaches {exact(order.trigger)}" if order.trigger else ""
    if order.price is None:
        return f"{what}{' at market' if order.style is OrderType.MARKET else ''}{when}"
    if order.peg is not None:
        return f"{what} {pegged(order.side, order.peg, order.price, order.pair)}"
    bound = (" or less" if order.side is Side.BUY else " or more") if order.style is OrderType.CROSSING else ""
    return f"{what} at {price(order.price, order.pair)}{bound}{when}"


def pegged(side: Side, peg: Decimal, bound: Decimal, pair: Pair) -> str:
    distance = f"{exact(abs(peg))}% {'above' if peg > 0 else 'below'}" if peg else "at"
    return f"OTC, {distance} the reference price, but at {'most' if side is Side.BUY else 'least'} {price(bound, pair)}"


def fee(in_quote: Decimal | None, in_coins: Decimal | None, pair: Pair) -> str:
    paid = [f"{money(amount)} {unit}" for amount, unit in ((in_quote, pair.quote), (in_coins, pair.base)) if amount]
    return f" · fee {' and '.join(paid)}" if paid else ""


def position(held: Position) -> str:
    """As in: long 0.01 BTCUSDT.P"""
    return f"{held.ref.side.direction} {exact(held.quantity)} {held.ref.pair.symbol}"


def terms_of(financed: MarginSettings) -> str:
    return (
        f"{exact(financed.leverage)}x {financed.mode}"
        if financed.leverage
        else f"{financed.mode}, at the exchange's own leverage"
    )


def exits(bracket: Bracket) -> str:
    return ", ".join(f"{exit_.words} at {exact(level)}" for exit_, level in bracket.items())


def held_stop(stop: EmulatedStop) -> str:
    return (
        f"trailing stop of {exact(stop.trail)}%, now at {approximate(stop.price)}"
        if stop.trail
        else exits({stop.exit: stop.price})
    )


def margin(amount: Decimal, held: Position) -> str:
    """An amount in the quote currency, shown in the margin's own where that is known."""
    return (
        f"{money(amount * held.rate)} {held.terms.currency}" if held.rate else f"{money(amount)} {held.ref.pair.quote}"
    )


def profit_or_loss(profit: Decimal, pair: Pair) -> str:
    return f"{'Loss' if profit < 0 else 'Profit'} {money(abs(profit))} {pair.quote}"


def distance(level: Decimal, mark: Decimal | None) -> str:
    return f" ({abs(level / mark - 1):.1%} away)" if mark else ""


def balance(held: Balance) -> Text:
    return Text(Bold(held.asset), f" {exact(held.free)}", f" free, {exact(held.held)} in use" if held.held else "")


def zone(name: str) -> str:
    return f"UTC{name}" if name[0] in "+-" else name
