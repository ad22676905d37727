"""/orders, /cancel and /amend."""

from collections.abc import Iterator

from aiogram.utils.formatting import Bold, Code, Text

from botsvc.domain.amounts import exact
from botsvc.domain.orders import RESTING, Order, OrderStatus, OrderType
from botsvc.services.commands.orders import OrderList
from handlers.telegram.buttons import command_buttons, paged
from handlers.telegram.command_line import CommandLine
from handlers.telegram.screen import Node, Row, Screen
from handlers.telegram.views import order_events, phrases

_PAGE = 8
_NAMED_WHEN_CANCELLING = 10
_HEADS = {"cancel": "Which order should I cancel?", "amend": "Which order do you want to change?"}
_REMARKS = {OrderStatus.SENDING: "being sent", OrderStatus.UNKNOWN: "❓ not known whether it was placed"}


def open_orders(listing: OrderList, line: CommandLine) -> Screen:
    """The same list answers a bare /cancel and a bare /amend."""
    if not listing.orders:
        return Screen(
            ["No open orders that I know of." if listing.unread else "No open orders.", *listing_caveats(listing)]
        )
    shown, turns = paged(listing.orders, line, _PAGE)
    lines: list[Node] = [Bold(_HEADS.get(line.command) or phrases.counted(len(listing.orders), "open order"))]
    lines += [_entry(order, listing) for order in shown]
    rows = [row for order in shown for row in _actions(order)]
    if len(listing.orders) > 1 and not line.arguments:
        rows += command_buttons({"Cancel all": "/cancel all"})
    return Screen([*lines, *listing_caveats(listing)], [*rows, *turns])


def cancelling(listing: OrderList) -> Screen:
    if not listing.orders:
        return Screen(["There is no open order to cancel.", *listing_caveats(listing)])
    named, count = listing.orders[:_NAMED_WHEN_CANCELLING], len(listing.orders)
    lines: list[Node] = [f"Asked to cancel {phrases.counted(count, 'order')}. The result is told separately."]
    lines += [_entry(order, listing) for order in named]
    if count > len(named):
        lines.append(f"…and {count - len(named)} more.")
    if any(order.state is OrderStatus.UNKNOWN for order in listing.orders):
        lines.append("An unknown order is cancelled as soon as it is found.")
    return Screen([*lines, *listing_caveats(listing)])


def ask_amendment(order: Order, what: str, offers_size: bool) -> Screen:
    head = f"/amend #{order.id}"
    unit = order.pair.quote if what == "price" else f"{order.pair.base}, counting what has filled"
    lines: list[Node] = [Text(Code(f"#{order.id}"), f" {phrases.terms(order)}"), f"Type its new {what}, in {unit}."]
    lines += [Text("Or its distance, as in ", Code(f"{head} otc -0.5%"), ".")] if order.peg is not None else []
    rows = command_buttons({"Change the size instead": f"{head} size"}, in_place=True) if offers_size else []
    return Screen(lines, rows, awaits=(f"{head} {what}", ""))


def resolved(order: Order, taken: bool) -> Screen:
    if not taken:
        return Screen(toast=f"Order #{order.id} is no longer unknown: it is {order.state.replace('_', ' ')}.")
    word = "placed" if order.state is OrderStatus.PRESUMED_PLACED else "not placed"
    return Screen(
        [
            f"Noted: order #{order.id} was {word}. {order.pair.symbol} takes entries again. "
            "If the exchange reports on that order, I will tell you."
        ]
    )


def _entry(order: Order, listing: OrderList) -> Text:
    remarks = [
        f"{exact(order.filled)} filled" if order.filled else None,
        _REMARKS.get(order.state),
        "stop or other special order" if order.style is OrderType.OTHER else None,
        "being cancelled" if order.cancel_asked else None,
    ]
    account = phrases.account(listing.labels[order.account_id])
    parts = [phrases.terms(order), order.pair.symbol, account, *filter(None, remarks)]
    return Text(Code(f"#{order.id}"), " ", " · ".join(parts))


def _actions(order: Order) -> list[Row]:
    if order.state is OrderStatus.UNKNOWN:
        return [order_events.resolve_buttons(order)]
    actions = {f"Cancel #{order.id}": f"/cancel #{order.id}"}
    if order.state in RESTING and order.style in (OrderType.LIMIT, OrderType.PEGGED) and not order.trigger:
        actions[f"Amend #{order.id}"] = f"/amend #{order.id}"
    return command_buttons(actions)


def listing_caveats(listing: OrderList) -> Iterator[str]:
    if listing.unsent:
        yield f"{phrases.counted(listing.unsent, 'order')} that waited to be sent will not be."
    for label in listing.unread:
        yield f"⚠️ {phrases.account(label)} could not be asked just now, so it may have other orders. See /status."
    for label in listing.incomplete:
        yield f"⚠️ {phrases.account(label)} may have orders that I have not found yet. Name a market to look there."
