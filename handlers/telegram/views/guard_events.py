"""Renders risk events: liquidation warnings, lost positions, margin changes, stops and panic reports."""

from collections.abc import Iterator

from aiogram.utils.formatting import Bold, Text

from botsvc.domain import events
from botsvc.domain.amounts import CENT, ZERO, approximate, exact, money, round_up
from botsvc.domain.errors import listed
from botsvc.domain.events import LossCause, PanicOutcome, RiskWarning
from botsvc.domain.intents import MarginMode
from botsvc.domain.liquidation import forced_close_price, margin_helps
from botsvc.domain.markets import MarketKind
from botsvc.domain.preferences import RescueMode
from handlers.telegram.buttons import AcknowledgeTap, button, command_buttons
from handlers.telegram.screen import Node, Row, Screen
from handlers.telegram.views import phrases

_MAX_LISTED = 5
_RESCUE_NOTES = {
    RescueMode.TOP_UP: "Your automatic rescue is adding margin now.",
    RescueMode.REDUCE: "Your automatic rescue is closing half of it now.",
    None: "⚠️ Your automatic rescue cannot help this position.",
}


def warning(event: RiskWarning) -> Screen:
    """Render a liquidation warning, with buttons to add margin or close where the position allows it."""
    is_cross = event.positions[0].position.terms.mode is MarginMode.CROSS
    lines = [*(_cross_warning(event) if is_cross else _isolated_warning(event))]
    if event.rescue in _RESCUE_NOTES:
        lines.append(_RESCUE_NOTES[event.rescue])
    rows = _rescue_buttons(event)
    if event.is_last_step:
        lines.append("I repeat this until you acknowledge it, or the danger is over.")
        rows.append([button("Acknowledge", AcknowledgeTap(alarm_id=event.alarm_id))])
    return Screen([*lines, phrases.account(event.account)], rows)


def position_lost(event: events.PositionLost) -> Screen:
    """Report a position that was liquidated, was probably liquidated, or vanished without explanation."""
    description = f"{event.side.direction} {phrases.coins(event.quantity, event.pair)} on {event.pair.symbol}"
    loss = f"about {money(event.loss)} {event.pair.quote}" if event.loss else None
    result = event.result and phrases.trade_result(event.result, event.pair, event.account)
    entered = f"It was entered at {approximate(event.entry)}. " if event.entry else ""
    lines: list[Node]
    if event.ending is LossCause.LIQUIDATED:
        at = f" at {approximate(event.price)}" if event.price else ""
        lines = [
            phrases.headline("💥", "Liquidated", description + at),
            f"{entered}{result}." if result else f"{entered}Loss: {loss or 'not known; see the exchange'}.",
        ]
        if event.left:
            lines.append(f"{phrases.coins(event.left, event.pair)} is still open: /positions")
    elif event.ending is LossCause.PROBABLY_LIQUIDATED:
        lines = [
            phrases.headline("💥", "Probably liquidated", description),
            "It was near its end, and is gone with no order to show for it.",
            f"{entered}If so: {result}." if result else f"{entered}Loss, if so: {loss or 'not known'}.",
        ]
    else:
        lines = [
            phrases.headline("❓", "Position gone", description),
            "I found no order that closed it. It was either closed elsewhere or liquidated: check on the exchange.",
        ]
        if result:
            lines.append(f"{entered}I count it as liquidated: {result}.")
        elif loss:
            lines.append(f"{entered}Loss, if it was liquidated: {loss}.")
    return Screen([*lines, phrases.account(event.account)])


def margin_changed(event: events.MarginChanged) -> Screen:
    """Report that margin was added or removed, or that the outcome is unknown."""
    amount = f"{exact(abs(event.amount))} {event.currency}" if event.amount else "margin"
    removed = (event.amount or 0) < 0
    description = f"{amount} {'from' if removed else 'to'} the {event.position}"
    lines: list[Node]
    if event.doubt:
        lines = [
            phrases.headline("❓", "Margin change unknown", description),
            f"{event.doubt} It may or may not have been made, and I will not send it again. Check /positions.",
        ]
    else:
        lines = [phrases.headline("🛟", "Margin removed" if removed else "Margin added", description)]
    after = event.after
    if after and not event.doubt and (close_price := forced_close_price(after)):
        name = "Its stop" if after.ref.pair.kind is MarketKind.MARGIN else "Liquidation"
        lines.append(f"{name} is now at {approximate(close_price)}.")
    footer = phrases.account(event.account) + (" · automatic rescue" if event.automatic else "")
    return Screen([*lines, *filter(None, [event.shortfall]), footer])


def stops_attached(event: events.StopsAttached) -> Screen:
    """Report the stops set on a position, and whether the exchange holds them or the service emulates them."""
    lines: list[Node] = []
    if event.on_exchange:
        lines.append(phrases.headline("🛡", f"Set on {event.account.exchange_title}", phrases.exits(event.on_exchange)))
    if event.held and event.failure:
        lines += [
            phrases.headline("🚨", f"Not set on {event.account.exchange_title}", phrases.exits(event.held)),
            event.failure,
        ]
        lines.append("I hold it myself instead. It works only while I am running.")
    elif event.held:
        lines += [phrases.headline("🛡", "Held by me", phrases.exits(event.held)), "It works only while I am running."]
    if event.trail:
        lines += [
            phrases.headline("🛡", "Held by me", f"a trailing stop of {exact(event.trail)}%"),
            "It trails only while I am running.",
        ]
    pair = event.position.pair
    size = phrases.coins(event.quantity or ZERO, pair)
    if event.loss_at_stop:
        lines.append(f"At the stop, all {size} would lose {money(event.loss_at_stop)} {pair.quote}, plus fees.")
    if event.uncovered:
        lines.append(f"This covers only {size}, not the other {exact(event.uncovered)} of the position.")
    return Screen([*lines, f"{event.position} · {phrases.account(event.account)}"])


def stale_data(event: events.GuardDataStale) -> Screen:
    """Report that the guard's data on an account has gone stale, or is fresh again."""
    account = phrases.account(event.account)
    if not event.unseen:
        return Screen([Text("✅ ", Bold(f"The guard is no longer blind on {account}."))])
    stale = listed(event.unseen[:_MAX_LISTED])
    stops = " The stops that I hold may not fire." if event.held_stops else ""
    return Screen(
        [
            Text("🙈 ", Bold(f"The guard is blind on {account}.")),
            f"I have had no news of {stale} for a minute, so a warning may not come.{stops}",
            "Watch your positions on the exchange. I will say when it is over.",
        ]
    )


def panic_report(event: events.PanicReport) -> Screen:
    """Report what /panic closed and cancelled on each account, and what is left."""
    is_clear = not any(each.positions_left or each.entries_left or each.unread for each in event.outcomes)
    title = Text("✅ ", Bold("Panic: all clear.")) if is_clear else Text("🚨 ", Bold("Panic: not everything worked."))
    lines: list[Node] = [title, *(line for outcome in event.outcomes for line in _panic_outcome(outcome))]
    return Screen(
        [*lines, "Entries stay paused until /resume."], [] if is_clear else command_buttons({"Try again": "/panic"})
    )


def _panic_outcome(outcome: PanicOutcome) -> Iterator[str]:
    done = (
        f"{phrases.counted(outcome.closed, 'position')} closed, {phrases.counted(outcome.cancelled, 'order')} cancelled"
    )
    yield f"{phrases.account(outcome.account)}: {done}."
    for position in outcome.positions_left:
        yield f"⚠️ Still open: {phrases.position(position)}. I keep trying to close it, and its stops stay."
    for order in outcome.entries_left:
        yield f"⚠️ Not cancelled yet: #{order.id} {phrases.order_summary(order)}."
    if outcome.unread:
        yield f"⚠️ There may be more. {outcome.unread}"


def _isolated_warning(event: RiskWarning) -> Iterator[Node]:
    position, mark, risk = event.positions[0].position, event.positions[0].mark, event.risk
    pair, close_price = position.ref.pair, forced_close_price(position) or mark
    close_name = "its stop" if pair.kind is MarketKind.MARGIN else "liquidation"
    title = f"{int(risk.percent)}% of the way to {close_name}" if risk.from_entry else f"Close to {close_name}"
    yield phrases.headline(_icon(event), title, phrases.position(position))
    yield f"Mark {approximate(mark)} · {close_name} {approximate(close_price)}{phrases.distance(close_price, mark)}"
    yield f"{phrases.profit_or_loss(risk.profit, pair)} so far, from an entry at {approximate(position.entry)}"
    where = "" if event.can_add_margin else ", in the exchange's app,"
    if margin_helps(position):
        yield f"Adding {_top_up_amount(event)} of margin{where} would bring it back to safety."


def _cross_warning(event: RiskWarning) -> Iterator[Node]:
    pair, risk = event.positions[0].position.ref.pair, event.risk
    title = f"{int(risk.percent)}% of the way to liquidation" if risk.from_entry else "Close to liquidation"
    yield phrases.headline(_icon(event), title, "your cross margin")
    for each in event.positions[:_MAX_LISTED]:
        result = phrases.profit_or_loss(each.position.profit(each.mark), pair)
        yield f"• {phrases.position(each.position)} · mark {approximate(each.mark)} · {result}"
    cushion = max(risk.cushion, ZERO)
    result = phrases.profit_or_loss(risk.profit, pair)
    yield f"{result} so far. Losing {money(cushion)} {pair.quote} more liquidates all of it."
    if len(event.positions) == 1:
        position, mark = event.positions[0].position, event.positions[0].mark
        close_price = mark - position.ref.side.sign * risk.cushion / position.quantity
        yield f"That is at a mark of about {approximate(close_price)}{phrases.distance(close_price, mark)}."
    yield f"Putting {_top_up_amount(event)} more in the futures wallet would bring it back to safety."


def _rescue_buttons(event: RiskWarning) -> list[Row]:
    rows: list[Row] = []
    for each in event.positions[:3]:
        selector, name = f"p{each.position.id}", each.position.ref.pair.base if len(event.positions) > 1 else "it"
        if event.can_add_margin:
            rows += command_buttons({f"Add {_top_up_amount(event)}": f"/margin {selector} safe"})
        cuts = {f"Cut {name} by half": f"/close {selector} 50%"} if event.can_close_part else {}
        rows += command_buttons(cuts | {f"Close {name}": f"/close {selector}"})
    return rows


def _top_up_amount(event: RiskWarning) -> str:
    """Format the margin needed for safety, in the margin currency if its rate is known."""
    position = event.positions[0].position
    if position.rate is None:
        return f"{money(event.top_up)} {position.ref.pair.quote} worth"
    return f"{money(round_up(event.top_up * position.rate, CENT))} {position.terms.currency}"


def _icon(event: RiskWarning) -> str:
    return "🚨" if event.is_last_step else "⚠️"
