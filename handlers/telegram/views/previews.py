"""The steps to an order: questions, the preview, and what a tap on it did."""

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

_FAR_PERCENT = 5
_SHARES, _SELL_SHARES = ("5%", "10%", "25%"), ("25%", "50%", "all")
_TIMES_IN_FORCE = {
    TimeInForce.IOC: "what does not fill at once is cancelled.",
    TimeInForce.FOK: "it is cancelled unless all of it fills at once.",
    TimeInForce.POST_ONLY: "it is cancelled if it would fill at once.",
}

ALREADY_USED = Screen(toast="This preview has already been used. Nothing more was sent.")
DISMISSED = Screen(["Dismissed. Nothing was sent."], replaces=True)


def ask_market(command: str, suggestions: Sequence[str], rest: str = "") -> Screen:
    question = Text("Which market? Type its name, such as ", Code("BTCUSDT"), ", or tap one." if suggestions else ".")
    lines = {market: f"/{command} {market} {rest}" for market in suggestions}
    return Screen([question], command_buttons(lines, in_place=True), awaits=(f"/{command}", rest))


def ask_size(command: str, gap: IncompleteOrder) -> Screen:
    head = f"/{command} {gap.before}"
    share_of = "your free margin" if command in ("long", "short") else "what is free"
    lines: list[Node] = [
        f"How much to {command} on {gap.before.upper()}?",
        Text("Type coins (", Code("0.01"), ") or a value (", Code("100 usdt"), f"), or tap a share of {share_of}."),
    ]
    shares = {share: f"{head} {share} {gap.after}" for share in (_SELL_SHARES if command == "sell" else _SHARES)}
    return Screen(lines, command_buttons(shares, in_place=True), awaits=(head, gap.after))


def preview(shown: OrderPreview) -> Screen:
    payload = shown.payload
    details = _order(payload, shown) if isinstance(payload, SubmitOrder) else _amendment(payload, shown)
    lines: list[Node] = [Bold(_headline(payload)), f"Account: {phrases.account(shown.account)}", *details]
    for order_id in shown.unknown_order_ids:
        lines.append(f"⚠️ It is not yet known whether order #{order_id} in this market was placed.")
    action = payload.plan.pair.kind.verb(payload.plan.side) if isinstance(payload, SubmitOrder) else "change"
    return _asking(lines, action, shown.ticket_id)


def position_preview(shown: PositionPreview) -> Screen:
    lines: list[Node] = [Bold(position_previews.headline(shown)), f"Account: {phrases.account(shown.account)}"]
    action = "close" if isinstance(shown.payload, ClosePosition) else "change"
    return _asking([*lines, *position_previews.details(shown)], action, shown.ticket_id)


def funds_preview(shown: FundsPreview) -> Screen:
    asked = str(shown.payload)
    lines: list[Node] = [Bold(asked[0].upper() + asked[1:]), f"Account: {phrases.account(shown.account)}"]
    if shown.free is not None:
        lines.append(f"Free there now: {exact(shown.free)} {shown.payload.asset}")
    return _asking(lines, "change", shown.ticket_id)


def panic(ticket_id: str, positions: Sequence[Position]) -> Screen:
    return _asking([Bold("Panic"), *position_previews.panic(positions)], "panic", ticket_id)


def offer(offered: SignalOffered) -> Screen:
    return _asking(
        [f"❔ {offered.reason}", "", *signal_previews.preview_lines(offered.outline)], "alert", offered.ticket_id
    )


def renewed(shown: OrderPreview | PositionPreview | SignalOffered) -> Screen:
    if isinstance(shown, SignalOffered):
        screen = offer(shown)
    else:
        screen = preview(shown) if isinstance(shown, OrderPreview) else position_preview(shown)
    lead = "That preview had expired, so nothing was sent. Here it is with fresh figures."
    return replace(screen, lines=[lead, "", *screen.lines], replaces=True)


def confirmed(queued: Queued) -> Screen:
    lines: list[Node] = [Text("Confirmed: ", Bold(_headline(queued.payload)))]
    lines.append(
        f"Account: {phrases.account(queued.account)}" if queued.account else "Entries are paused. A report follows."
    )
    return Screen(lines, toast="Sending…", replaces=True)


def _asking(lines: Sequence[Node], action: str, ticket_id: str) -> Screen:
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
    what = f"{plan.pair.kind.verb(plan.side).title()} {phrases.coins(plan.quantity, plan.pair)}"
    if payload.rungs:
        return f"{what} in {len(payload.rungs)} orders"
    if plan.spend:
        return f"Buy {plan.pair.base} for {phrases.price(plan.spend, plan.pair)} at market"
    if plan.peg is not None and plan.price:
        return f"{what} {phrases.pegged(plan.side, plan.peg, plan.price, plan.pair)}"
    at = phrases.price(plan.price, plan.pair) if plan.style is OrderType.LIMIT and plan.price else "market"
    when = (
        f", once the price {'rises' if plan.trigger_is_above else 'falls'} to {exact(plan.trigger)}"
        if plan.trigger
        else ""
    )
    return f"{what} at {at}{when}"


def _order(payload: SubmitOrder, shown: OrderPreview) -> Iterator[Node]:
    plan, intent, pair = payload.plan, payload.intent, payload.plan.pair
    about = {OrderType.LIMIT: "", OrderType.PEGGED: "at worst "}.get(plan.style, "about ")
    yield f"Market: {pair.base}{pair.quote} {pair.kind}"
    in_coins = intent.size.measure is SizeUnit.COINS or intent.size.unit == pair.base
    if plan.spend:
        yield f"Size: about {phrases.coins(plan.quantity, pair)}"
    elif not in_coins or intent.size.amount != plan.quantity:
        of_what = " of what is free" if intent.size.measure is SizeUnit.PERCENT else ""
        of_what += ", as margin" if of_what and plan.financing else ""
        yield f"Size: {intent.size}{of_what}, rounded down to {phrases.coins(plan.quantity, pair)}"
    if plan.expected_price is None or plan.value is None:
        yield "⚠️ The exchange gave no price just now, so the value is not known."
        return
    was_rounded = intent.limit is not None and intent.limit.amount != plan.price
    rounding = f", rounded from {exact(intent.limit.amount)}" if intent.limit and was_rounded else ""
    if payload.rungs:
        yield from (f"• {phrases.coins(each.quantity, pair)} at {exact(each.price or ZERO)}" for each in payload.rungs)
    else:
        yield f"Price: {about}{phrases.price(plan.expected_price, pair)}{rounding}"
    yield f"Value: {about}{money(plan.value)} {pair.quote}"
    if fee_percent := shown.fee_percent or (plan.financing and plan.financing.fee_percent):
        yield f"Fee: about {money(plan.value * fee_percent / HUNDRED)} {pair.quote} ({exact(fee_percent)}%)"
    if plan.financing:
        yield from position_previews.entry(plan, plan.financing, shown)
    end = plan.financing.liquidation_price if plan.financing else None
    yield from position_previews.exits(plan.bracket, plan.side, end, shown.exchange_holds_stops, plan.trail)
    if plan.style is OrderType.CROSSING and plan.price:
        yield (
            f"{shown.account.exchange_title} takes no market order for this, so it goes as a limit at "
            f"{phrases.price(plan.price, pair)}, {_percent_apart(plan.price, plan.expected_price)}% past the best "
            "price. What has not filled after a few seconds is cancelled."
        )
    elif plan.time_in_force:
        yield f"It is {plan.time_in_force.words}: {_TIMES_IN_FORCE[plan.time_in_force]}"
    if plan.style is OrderType.LIMIT and not plan.trigger:
        nearest = (payload.rungs or [plan])[0].price or ZERO
        yield from _against_market(plan.side, pair, nearest, shown.market_price, may_rest=not plan.time_in_force)


def _amendment(payload: ModifyOrder, shown: OrderPreview) -> Iterator[Node]:
    order = payload.order
    yield f"Now: {phrases.terms(order)}" + (f", {exact(order.filled)} filled" if order.filled else "")
    yield f"New value: {money(payload.quantity * payload.price)} {order.pair.quote}"
    if payload.peg is None:
        yield from _against_market(order.side, order.pair, payload.price, shown.market_price)


def _against_market(
    side: Side, pair: Pair, limit: Decimal, market: Decimal | None, may_rest: bool = True
) -> Iterator[str]:
    if market is None:
        yield "⚠️ The exchange gave no price just now, so your limit was not compared with the market."
        return
    crosses = limit >= market if side is Side.BUY else limit <= market
    outlook = "It should fill at once." if crosses else "It will wait on the book."
    outlook = outlook if may_rest else f"Your limit {'crosses' if crosses else 'does not cross'} it."
    apart = _percent_apart(limit, market)
    if apart >= _FAR_PERCENT:
        way = "above" if limit > market else "below"
        yield f"⚠️ Your limit is {apart:,}% {way} the market ({phrases.price(market, pair)}). Check it. {outlook}"
    else:
        yield f"The market is at {phrases.price(market, pair)}. {outlook}"


def _percent_apart(price: Decimal, market: Decimal) -> Decimal:
    return Decimal(f"{abs(price / market - ONE) * HUNDRED:.1f}")
