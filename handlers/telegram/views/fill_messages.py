"""Turns a fill into the text of its message: what was traded, at what price, and its fee and profit."""

from collections.abc import Iterator

from botsvc.domain.amounts import approximate, exact, money
from botsvc.domain.events import OrderChanged, TradeResultChanged
from botsvc.domain.markets import MarketKind, Side
from botsvc.domain.orders import OrderPurpose
from handlers.telegram.screen import Node, Screen
from handlers.telegram.views import phrases

EXIT_HEADLINES = {OrderPurpose.STOP_LOSS: ("🛑", "Stop-loss hit"), OrderPurpose.TAKE_PROFIT: ("🎯", "Take-profit hit")}


def fill_lines(event: OrderChanged) -> Iterator[Node]:
    """Yield the headline and details of a full or partial fill."""
    order, pair = event.order, event.order.pair
    verb = "bought" if order.side is Side.BUY else "sold"
    if order.role is not OrderPurpose.TRADE and order.pair.kind is not MarketKind.SPOT:
        verb = f"closed {order.side.opposite.direction}"
    average = order.average_price
    at = f" at {approximate(average)} {pair.quote}" if average else ""
    if order.remaining:
        yield phrases.headline(
            "🔹", "Partly filled", f"{verb} {exact(order.filled)} of {phrases.coins(order.quantity, pair)}{at}"
        )
    else:
        yield phrases.headline(
            *EXIT_HEADLINES.get(order.role, ("✅", "Filled")), f"{verb} {phrases.coins(order.filled, pair)}{at}"
        )
    if event.newly_filled != order.filled:
        yield f"This fill: {phrases.coins(event.newly_filled, pair)}." + (" The price is the average." if at else "")
    if average:
        fee = phrases.fee(order.fee, order.coin_fee, pair)
        yield f"Value {money(average * order.filled)} {pair.quote}{fee}"
        if event.result:
            yield phrases.trade_result(event.result, pair, event.account)
    else:
        limit = f" Its limit is {phrases.price(order.price, pair)}." if order.price else ""
        yield f"{event.account.exchange_title} has not given the price.{limit}"
    if event.shared_exits:
        whom = "the whole position, this part too" if order.is_entry else "the rest of the position"
        yield f"⚠️ On {event.account.exchange_title}, the {phrases.exits(event.shared_exits)} covers {whom}."


def result_changed(event: TradeResultChanged) -> Screen:
    """Report a trade's result again, now that the exchange has given the price or the fee of its exit."""
    order, pair = event.order, event.order.pair
    at = f" at {approximate(order.average_price)} {pair.quote}" if order.average_price else ""
    lines: list[Node] = [
        phrases.headline(
            "🧾",
            "Final figures",
            f"{phrases.coins(order.filled, pair)}{at}{phrases.fee(order.fee, order.coin_fee, pair)}",
        ),
        phrases.trade_result(event.result, pair, event.account),
        f"#{order.id} · {pair.symbol} · {phrases.account(event.account)}",
    ]
    return Screen(lines)
