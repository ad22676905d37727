"""Turns a fill into the text of its message: what was traded, at what price, and its fee and profit."""

from collections.abc import Iterator

from botsvc.domain.amounts import approximate, exact, money
from botsvc.domain.events import OrderChanged
from botsvc.domain.markets import MarketKind, Side
from botsvc.domain.orders import OrderPurpose
from handlers.telegram.screen import Node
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
        if order.aim and order.aim.entry:
            profit = order.side.sign * (order.aim.entry - average) * order.filled
            yield f"{phrases.profit_or_loss(profit, pair)}, before fees"
    else:
        limit = f" Its limit is {phrases.price(order.price, pair)}." if order.price else ""
        yield f"{event.account.exchange_title} has not given the price.{limit}"
