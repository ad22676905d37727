"""The wording that several views share."""

from collections.abc import Sequence
from decimal import Decimal

from aiogram.utils.formatting import Bold, Text

from botsvc.domain.amounts import exact
from botsvc.domain.markets import Balance, Pair
from botsvc.domain.orders import Order, Style
from botsvc.domain.people import AccountLabel
from handlers.telegram.screen import Node


def account(label: AccountLabel) -> str:
    return f"{label.name} ({label.exchange_title})"


def coins(quantity: Decimal, pair: Pair) -> str:
    return f"{exact(quantity)} {pair.base}"


def price(amount: Decimal, pair: Pair) -> str:
    return f"{exact(amount)} {pair.quote}".rstrip()


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def terms(order: Order) -> str:
    """As in: buy 0.01 BTC at 59,000 USDT"""
    what = f"{order.side} {coins(order.quantity, order.pair)}"
    if order.price is None:
        return f"{what} at market" if order.style is Style.MARKET else what
    bound = (" or less" if order.side.is_entry else " or more") if order.style is Style.CROSSING else ""
    return f"{what} at {price(order.price, order.pair)}{bound}"


def balance_lines(balances: Sequence[Balance]) -> list[Node]:
    return [
        Text(Bold(each.asset), f" {exact(each.free)}", f" free, {exact(each.held)} in orders" if each.held else "")
        for each in sorted(balances, key=lambda each: each.asset)
        if each.free or each.held
    ]
