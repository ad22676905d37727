"""Renders notifications about changes to orders. The text of a fill comes from `fill_messages`."""

from collections.abc import Iterator
from typing import assert_never

from aiogram.utils.formatting import Italic

from botsvc.domain.events import OrderChange, OrderChanged, OrderDenied
from botsvc.domain.orders import RESTING, Order, OrderOrigin, OrderPurpose, OrderType
from handlers.telegram.buttons import ResolveOrderTap, button
from handlers.telegram.screen import Node, Row, Screen
from handlers.telegram.views import phrases
from handlers.telegram.views.fill_messages import EXIT_HEADLINES, fill_lines


def changed(event: OrderChanged) -> Screen:
    """Report a change to an order, with buttons to resolve it if its outcome is unknown."""
    order = event.order
    source = source_of(order)
    footer = " · ".join(filter(None, [f"#{order.id}", order.pair.symbol, phrases.account(event.account), source]))
    lines = [*filter(None, _change_lines(event)), footer, *([Italic(order.note)] if order.note else [])]
    return Screen(lines, [resolve_buttons(order)] if event.change is OrderChange.UNKNOWN else [])


def denied(event: OrderDenied) -> Screen:
    """Report an order or other request that was not carried out, and why."""
    footer = phrases.account(event.account) + (f" · hook {event.hook_name}" if event.hook_name else "")
    footer += " · by the guard" if event.automatic else ""
    lines: list[Node] = [
        phrases.headline("⛔", "Not placed" if event.is_order else "Not done", event.asked),
        event.reason,
        footer,
    ]
    return Screen([*lines, *([Italic(event.note)] if event.note else [])])


def resolve_buttons(order: Order) -> Row:
    """Return the buttons with which the user says whether an order of unknown outcome was placed."""
    return [
        button(f"#{order.id}: it was placed", ResolveOrderTap(order_id=order.id, was_placed=True)),
        button(f"#{order.id}: it was not", ResolveOrderTap(order_id=order.id, was_placed=False)),
    ]


def source_of(order: Order) -> str | None:
    """Name what placed an order: the guard, a hook, or something outside the service.

    Return None for an order from the chat, and for a stop-loss or take-profit that the exchange placed.
    """
    if order.origin is OrderOrigin.GUARD:
        return (
            "automatic rescue"
            if order.role is OrderPurpose.CLOSE
            else f"the {order.role.replace('_', '-')} that I held"
        )
    if order.origin is OrderOrigin.ELSEWHERE:
        return None if order.role in EXIT_HEADLINES else "placed elsewhere"
    return order.hook_name and f"hook {order.hook_name}"


def _change_lines(event: OrderChanged) -> Iterator[Node | None]:
    """Yield the headline and explanation of an order change. The caller drops any None."""
    order, reason, exchange = event.order, event.reason, event.account.exchange_title
    terms = phrases.order_summary(order)
    match event.change:
        case OrderChange.PLACED:
            yield phrases.headline("📝", "New order" if order.origin is OrderOrigin.ELSEWHERE else "Placed", terms)
            if order.style is OrderType.CROSSING and order.role is OrderPurpose.TRADE:
                yield "This limit stands in for a market order. What has not filled after a few seconds is cancelled."
        case OrderChange.FILLED:
            yield from fill_lines(event)
        case OrderChange.AMENDED:
            yield phrases.headline("✏️", "Amended", f"now {terms}")
        case OrderChange.CANCELLED:
            yield from _cancellation_lines(order, event.chasing)
        case OrderChange.REJECTED:
            yield phrases.headline("⛔", "Rejected", terms)
            yield reason or f"{exchange} gave no reason."
        case OrderChange.NOT_SENT:
            yield phrases.headline("⛔", "Not placed", terms)
            yield f"{reason} It did not take the order. Send it again if you still want it."
        case OrderChange.REVERSED:
            yield phrases.headline("⚠️", "Reversed", terms)
            yield f"{exchange} has undone this order. Check /balance."
        case OrderChange.UNKNOWN:
            yield phrases.headline("❓", "Unknown", terms)
            is_exit = order.aim and order.aim.shares
            next_step = "go on with the exit as soon as that is safe" if is_exit else "will never place it twice"
            yield f"{reason} It may or may not have been placed. I am finding out, and {next_step}."
            yield "Until then, this market takes no new entry. You need not do anything, but you can tell me below."
        case OrderChange.NOT_PLACED:
            yield phrases.headline("⛔", "Not placed after all", terms)
            yield f"It can no longer reach {exchange}, which has no record of it and shows no fill from it."
            yield (
                "If any of the exit is left, it goes on."
                if order.aim and order.aim.shares
                else "I do not send it again. Send it yourself if you still want it."
            )
        case OrderChange.TURNED_UP:
            yield phrases.headline("🚨", "Placed after all", terms)
            yield f"I had found no trace of this order, but {exchange} has it. I track it from here, with its stops."
        case OrderChange.FOUND:
            yield phrases.headline("🔎", "Found", terms)
            yield f"It did reach {exchange}" + (", and is open." if order.state in RESTING else ".")
        case OrderChange.MISSING:
            yield phrases.headline("❓", "Missing", terms)
            yield f"{exchange} no longer finds this order, and has not said how it ended. Check it there."
        case OrderChange.CANCEL_FAILED:
            yield phrases.headline("⚠️", "Still open", terms)
            yield f"{reason or f'{exchange} has not confirmed the cancel.'} I keep trying. You can cancel it there."
        case OrderChange.AMEND_FAILED:
            yield phrases.headline("⛔", "Not amended", terms)
            yield reason
        case OrderChange.AMEND_UNKNOWN:
            yield phrases.headline("❓", "Amendment unknown", terms)
            yield f"{reason} If the change did go through, I will tell you."
        case _:
            assert_never(event.change)


def _cancellation_lines(order: Order, retrying: bool) -> Iterator[Node]:
    """Describe a cancelled order and its unfilled part. `retrying` means that the part is being sent again."""
    unfilled = phrases.coins(order.remaining, order.pair)
    yield phrases.headline("🚫", "Cancelled", phrases.order_summary(order))
    if order.filled:
        yield f"{phrases.coins(order.filled, order.pair)} had filled; {unfilled} had not."
    if retrying:
        yield f"I am trying the {unfilled} again."
    elif order.cancel_asked or order.origin is OrderOrigin.ELSEWHERE or order.style is OrderType.LIMIT:
        return
    elif order.role is not OrderPurpose.TRADE:
        yield f"🚨 I could not close that {unfilled}, and have stopped trying. You still hold it."
    elif order.style is OrderType.CROSSING:
        result = f"{unfilled} was not traded" if order.is_entry else f"you still hold that {unfilled}"
        yield f"It did not fill within the slippage cap, so {result}. Send a new order if you still want it."
