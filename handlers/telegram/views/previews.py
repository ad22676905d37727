"""Renders the steps of placing an order: the questions, the preview, and the result of confirming it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from decimal import Decimal

from aiogram.utils.formatting import Bold, Code, Text

from botsvc.domain.amounts import HUNDRED, ONE, ZERO, exact, money
from botsvc.domain.events import SignalOffered
from botsvc.domain.intents import SizeUnit, TimeInForce
from botsvc.domain.jobs import (
    ClosePosition,
    Confirmable,
    FundsPreview,
    ModifyOrder,
    OrderPreview,
    Panic,
    PositionPreview,
    SubmitOrder,
)
from botsvc.domain.markets import Pair, Side
from botsvc.domain.orders import OrderType
from botsvc.domain.positions import Position
from botsvc.parsing.chat.orders import IncompleteOrder
from botsvc.services.commands.order_entry import Queued
from handlers.telegram.buttons import ConfirmTap, button, command_buttons
from handlers.telegram.screen import Node, Screen
from handlers.telegram.views import phrases, position_previews, signal_previews

_FAR_FROM_MARKET_PERCENT = 5
_SHARES, _SELL_SHARES = ("5%", "10%", "25%"), ("25%", "50%", "all")
_TIMES_IN_FORCE = {
    TimeInForce.IOC: "what does not fill at once is cancelled.",
    TimeInForce.FOK: "it is cancelled unless all of it fills at once.",
    TimeInForce.POST_ONLY: "it is cancelled if it would fill at once.",
}

ALREADY_USED = Screen(toast="This preview has already been used. Nothing more was sent.")
DISMISSED = Screen(["Dismissed. Nothing was sent."], replaces=True)


def ask_market(command: str, suggestions: Sequence[str], rest: str = "") -> Screen:
    """Ask for a market, which is put between the command and `rest`."""
    question = Text("Which market? Type its name, such as ", Code("BTCUSDT"), ", or tap one." if suggestions else ".")
    lines = {market: f"/{command} {market} {rest}" for market in suggestions}
    return Screen([question], command_buttons(lines, in_place=True), awaits=(f"/{command}", rest))


def ask_size(command: str, incomplete: IncompleteOrder) -> Screen:
    head = f"/{command} {incomplete.before}"
    share_of = "your free margin" if command in ("long", "short") else "what is free"
    lines: list[Node] = [
        f"How much to {command} on {incomplete.before.upper()}?",
        Text("Type coins (", Code("0.01"), ") or a value (", Code("100 usdt"), f"), or tap a share of {share_of}."),
    ]
    shares = {share: f"{head} {share} {incomplete.after}" for share in (_SELL_SHARES if command == "sell" else _SHARES)}
    return Screen(lines, command_buttons(shares, in_place=True), awaits=(head, incomplete.after))


def preview(order_preview: OrderPreview) -> Screen:
    """Show a new order or an amendment, and ask for confirmation."""
    payload = order_preview.payload
    details = (
        _order_lines(payload, order_preview)
        if isinstance(payload, SubmitOrder)
        else _amendment_lines(payload, order_preview)
    )
    lines: list[Node] = [Bold(_headline(payload)), f"Account: {phrases.account(order_preview.account)}", *details]
    for order_id in order_preview.unknown_order_ids:
        lines.append(f"⚠️ It is not yet known whether order #{order_id} in this market was placed.")
    action = payload.plan.pair.kind.verb(payload.plan.side) if isinstance(payload, SubmitOrder) else "change"
    return _confirmation_screen(lines, action, order_preview.ticket_id)


def position_preview(preview: PositionPreview) -> Screen:
    """Show a close, a margin change or new stops, and ask for confirmation."""
    lines: list[Node] = [Bold(position_previews.headline(preview)), f"Account: {phrases.account(preview.account)}"]
    action = "close" if isinstance(preview.payload, ClosePosition) else "change"
    return _confirmation_screen([*lines, *position_previews.details(preview)], action, preview.ticket_id)


def funds_preview(preview: FundsPreview) -> Screen:
    """Show a funds operation, and ask for confirmation."""
    description = str(preview.payload)
    lines: list[Node] = [Bold(description[0].upper() + description[1:]), f"Account: {phrases.account(preview.account)}"]
    if preview.free is not None:
        lines.append(f"Free there now: {exact(preview.free)} {preview.payload.asset}")
    return _confirmation_screen(lines, "change", preview.ticket_id)


def panic(ticket_id: str, positions: Sequence[Position]) -> Screen:
    return _confirmation_screen([Bold("Panic"), *position_previews.panic(positions)], "panic", ticket_id)


def offer(event: SignalOffered) -> Screen:
    """Show what an alert would do and why it was not simply run, and ask for confirmation."""
    return _confirmation_screen(
        [f"❔ {event.reason}", "", *signal_previews.preview_lines(event.outline)], "alert", event.ticket_id
    )


def renewed(fresh: OrderPreview | PositionPreview | SignalOffered) -> Screen:
    """Replace an expired preview with a fresh one."""
    if isinstance(fresh, SignalOffered):
        screen = offer(fresh)
    else:
        screen = preview(fresh) if isinstance(fresh, OrderPreview) else position_preview(fresh)
    lead = "That preview had expired, so nothing was sent. Here it is with fresh figures."
    return replace(screen, lines=[lead, "", *screen.lines], replaces=True)


def confirmed(queued: Queued) -> Screen:
    """Replace a preview with a note that it was confirmed."""
    lines: list[Node] = [Text("Confirmed: ", Bold(_headline(queued.payload)))]
    lines.append(
        f"Account: {phrases.account(queued.account)}" if queued.account else "Entries are paused. A report follows."
    )
    return Screen(lines, toast="Sending…", replaces=True)


def _confirmation_screen(lines: Sequence[Node], action: str, ticket_id: str) -> Screen:
    """Build a screen from the lines, with Confirm and Dismiss buttons for the confirmation `ticket_id`."""
    row = [
        button(f"✅ Confirm {action}", ConfirmTap(ticket_id=ticket_id, confirmed=True)),
        button("Dismiss", ConfirmTap(ticket_id=ticket_id, confirmed=False)),
    ]
    return Screen([*lines, "", "Nothing is sent until you confirm. The preview is good for 60 seconds."], [row])


def _headline(payload: Confirmable) -> str:
    if isinstance(payload, ModifyOrder):
        order = payload.order
        size, price = phrases.coins(payload.quantity, order.pair), phrases.price(payload.price, order.pair)
        at = (
            f"at {price}" if payload.peg is None else phrases.pegged(order.side, payload.peg, payload.price, order.pair)
        )
        return f"Change order #{order.id} to {order.side} {size} {at}"
    if not isinstance(payload, SubmitOrder):
        return "panic" if isinstance(payload, Panic) else payload.describe()
    plan = payload.plan
    action = f"{plan.pair.kind.verb(plan.side).title()} {phrases.coins(plan.quantity, plan.pair)}"
    if payload.rungs:
        return f"{action} in {len(payload.rungs)} orders"
    if plan.spend:
        return f"Buy {plan.pair.base} for {phrases.price(plan.spend, plan.pair)} at market"
    if plan.peg is not None and plan.price:
        return f"{action} {phrases.pegged(plan.side, plan.peg, plan.price, plan.pair)}"
    at = phrases.price(plan.price, plan.pair) if plan.style is OrderType.LIMIT and plan.price else "market"
    trigger = (
        f", once the price {'rises' if plan.trigger_is_above else 'falls'} to {exact(plan.trigger)}"
        if plan.trigger
        else ""
    )
    return f"{action} at {at}{trigger}"


def _order_lines(payload: SubmitOrder, preview: OrderPreview) -> Iterator[Node]:
    plan, intent, pair = payload.plan, payload.intent, payload.plan.pair
    qualifier = {OrderType.LIMIT: "", OrderType.PEGGED: "at worst "}.get(plan.style, "about ")
    yield f"Market: {pair.base}{pair.quote} {pair.kind}"
    in_coins = intent.size.measure is SizeUnit.COINS or intent.size.unit == pair.base
    if plan.spend:
        yield f"Size: about {phrases.coins(plan.quantity, pair)}"
    elif not in_coins or intent.size.amount != plan.quantity:
        basis = " of what is free" if intent.size.measure is SizeUnit.PERCENT else ""
        basis += ", as margin" if basis and plan.financing else ""
        yield f"Size: {intent.size}{basis}, rounded down to {phrases.coins(plan.quantity, pair)}"
    if plan.expected_price is None or plan.value is None:
        yield "⚠️ The exchange gave no price just now, so the value is not known."
        return
    was_rounded = intent.limit is not None and intent.limit.amount != plan.price
    rounding = f", rounded from {exact(intent.limit.amount)}" if intent.limit and was_rounded else ""
    if payload.rungs:
        yield from (f"• {phrases.coins(each.quantity, pair)} at {exact(each.price or ZERO)}" for each in payload.rungs)
    else:
        yield f"Price: {qualifier}{phrases.price(plan.expected_price, pair)}{rounding}"
    yield f"Value: {qualifier}{money(plan.value)} {pair.quote}"
    if fee_percent := preview.fee_percent or (plan.financing and plan.financing.fee_percent):
        yield f"Fee: about {money(plan.value * fee_percent / HUNDRED)} {pair.quote} ({exact(fee_percent)}%)"
    if plan.financing:
        yield from position_previews.entry(plan, plan.financing, preview)
    liquidation = plan.financing.liquidation_price if plan.financing else None
    yield from position_previews.exits(plan.bracket, plan.side, liquidation, preview.exchange_holds_stops, plan.trail)
    yield from phrases.plan_warnings(plan)
    if plan.style is OrderType.CROSSING and plan.price:
        yield (
            f"{preview.account.exchange_title} takes no market order for this, so it goes as a limit at "
            f"{phrases.price(plan.price, pair)}, {_percent_apart(plan.price, plan.expected_price)}% past the best "
            "price. What has not filled after a few seconds is cancelled."
        )
    elif plan.time_in_force:
        yield f"It is {plan.time_in_force.words}: {_TIMES_IN_FORCE[plan.time_in_force]}"
    if plan.style is OrderType.LIMIT and not plan.trigger:
        nearest = (payload.rungs or [plan])[0].price or ZERO
        yield from _compare_with_market(plan.side, pair, nearest, preview.market_price, may_rest=not plan.time_in_force)


def _amendment_lines(payload: ModifyOrder, preview: OrderPreview) -> Iterator[Node]:
    order = payload.order
    yield f"Now: {phrases.order_summary(order)}" + (f", {exact(order.filled)} filled" if order.filled else "")
    yield f"New value: {money(payload.quantity * payload.price)} {order.pair.quote}"
    if payload.peg is None:
        yield from _compare_with_market(order.side, order.pair, payload.price, preview.market_price)


def _compare_with_market(
    side: Side, pair: Pair, limit: Decimal, market: Decimal | None, may_rest: bool = True
) -> Iterator[str]:
    """Compare a limit price with the market, and warn if they are far apart.

    `may_rest` is False for an order with a time in force, where the line says only whether the limit crosses.
    """
    if market is None:
        yield "⚠️ The exchange gave no price just now, so your limit was not compared with the market."
        return
    crosses = limit >= market if side is Side.BUY else limit <= market
    outlook = "It should fill at once." if crosses else "It will wait on the book."
    outlook = outlook if may_rest else f"Your limit {'crosses' if crosses else 'does not cross'} it."
    apart = _percent_apart(limit, market)
    if apart >= _FAR_FROM_MARKET_PERCENT:
        direction = "above" if limit > market else "below"
        yield f"⚠️ Your limit is {apart:,}% {direction} the market ({phrases.price(market, pair)}). Check it. {outlook}"
    else:
        yield f"The market is at {phrases.price(market, pair)}. {outlook}"


def _percent_apart(price: Decimal, market: Decimal) -> Decimal:
    return Decimal(f"{abs(price / market - ONE) * HUNDRED:.1f}")
