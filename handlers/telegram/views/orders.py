"""Renders /orders, /cancel and /amend."""

from collections.abc import Iterator

from aiogram.utils.formatting import Bold, Code, Text

from botsvc.domain.amounts import exact
from botsvc.domain.orders import RESTING, Order, OrderStatus, OrderType
from botsvc.services.commands.orders import OrderList
from handlers.telegram.buttons import command_buttons, paged
from handlers.telegram.command_line import CommandLine
from handlers.telegram.screen import Node, Row, Screen
from handlers.telegram.views import order_events, phrases

_PAGE_SIZE = 8
_MAX_LISTED_CANCELS = 10
_HEADINGS = {"cancel": "Which order should I cancel?", "amend": "Which order do you want to change?"}
_STATUS_NOTES = {OrderStatus.SENDING: "being sent", OrderStatus.UNKNOWN: "❓ not known whether it was placed"}


def open_orders(listing: OrderList, line: CommandLine) -> Screen:
    """List open orders, with buttons to cancel, amend or resolve each.

    The same list, under another heading, answers a bare /cancel and a bare /amend.
    """
    if not listing.orders:
        return Screen(
            ["No open orders that I know of." if listing.unread else "No open orders.", *listing_caveats(listing)]
        )
    shown, page_buttons = paged(listing.orders, line, _PAGE_SIZE)
    lines: list[Node] = [Bold(_HEADINGS.get(line.command) or phrases.counted(len(listing.orders), "open order"))]
    lines += [_order_line(order, listing) for order in shown]
    rows = [row for order in shown for row in _order_buttons(order)]
    if len(listing.orders) > 1 and not line.arguments:
        rows += command_buttons({"Cancel all": "/cancel all"})
    return Screen([*lines, *listing_caveats(listing)], [*rows, *page_buttons])


def cancelling(listing: OrderList) -> Screen:
    """List the orders whose cancellation was requested. The results arrive later, as notifications."""
    if not listing.orders:
        return Screen(["There is no open order to cancel.", *listing_caveats(listing)])
    shown, count = listing.orders[:_MAX_LISTED_CANCELS], len(listing.orders)
    lines: list[Node] = [f"Asked to cancel {phrases.counted(count, 'order')}. The result is told separately."]
    lines += [_order_line(order, listing) for order in shown]
    if count > len(shown):
        lines.append(f"…and {count - len(shown)} more.")
    if any(order.state is OrderStatus.UNKNOWN for order in listing.orders):
        lines.append("An unknown order is cancelled as soon as it is found.")
    return Screen([*lines, *listing_caveats(listing)])


def ask_amendment(order: Order, field: str, offers_size: bool) -> Screen:
    """Ask for an order's new price or size, whichever `field` names."""
    head = f"/amend #{order.id}"
    unit = order.pair.quote if field == "price" else f"{order.pair.base}, counting what has filled"
    lines: list[Node] = [
        Text(Code(f"#{order.id}"), f" {phrases.order_summary(order)}"),
        f"Type its new {field}, in {unit}.",
    ]
    lines += [Text("Or its distance, as in ", Code(f"{head} otc -0.5%"), ".")] if order.peg is not None else []
    rows = command_buttons({"Change the size instead": f"{head} size"}, in_place=True) if offers_size else []
    return Screen(lines, rows, awaits=(f"{head} {field}", ""))


def resolved(order: Order, accepted: bool) -> Screen:
    """Acknowledge the user's answer on an order of unknown outcome.

    `accepted` is False if the exchange, or an earlier tap, had already resolved the order.
    """
    if not accepted:
        return Screen(toast=f"Order #{order.id} is no longer unknown: it is {order.state.replace('_', ' ')}.")
    outcome = "placed" if order.state is OrderStatus.PRESUMED_PLACED else "not placed"
    return Screen(
        [
            f"Noted: order #{order.id} was {outcome}. {order.pair.symbol} takes entries again. "
            "If the exchange reports on that order, I will tell you."
        ]
    )


def _order_line(order: Order, listing: OrderList) -> Text:
    remarks = [
        f"{exact(order.filled)} filled" if order.filled else None,
        _STATUS_NOTES.get(order.state),
        "stop or other special order" if order.style is OrderType.OTHER else None,
        "being cancelled" if order.cancel_asked else None,
    ]
    account = phrases.account(listing.labels[order.account_id])
    parts = [phrases.order_summary(order), order.pair.symbol, account, *filter(None, remarks)]
    return Text(Code(f"#{order.id}"), " ", " · ".join(parts))


def _order_buttons(order: Order) -> list[Row]:
    if order.state is OrderStatus.UNKNOWN:
        return [order_events.resolve_buttons(order)]
    actions = {f"Cancel #{order.id}": f"/cancel #{order.id}"}
    if order.state in RESTING and order.style in (OrderType.LIMIT, OrderType.PEGGED) and not order.trigger:
        actions[f"Amend #{order.id}"] = f"/amend #{order.id}"
    return command_buttons(actions)


def listing_caveats(listing: OrderList) -> Iterator[str]:
    """Yield notes on orders cancelled before they were sent, and on accounts whose list may be incomplete."""
    if listing.unsent:
        yield f"{phrases.counted(listing.unsent, 'order')} that waited to be sent will not be."
    for label in listing.unread:
        yield f"⚠️ {phrases.account(label)} could not be asked just now, so it may have other orders. See /status."
    for label in listing.incomplete:
        yield f"⚠️ {phrases.account(label)} may have orders that I have not found yet. Name a market to look there."
