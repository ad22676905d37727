"""Renders exits that are delayed or have ended, and the questions that their buttons ask."""

from datetime import datetime
from decimal import Decimal
from typing import Literal

from aiogram.utils.formatting import Bold, Italic, Text

from botsvc.common.clock import to_millis
from botsvc.domain.accounts import AccountLabel
from botsvc.domain.amounts import approximate
from botsvc.domain.events import ExitDelayed, ExitEnded, ExitOutcome
from botsvc.domain.exit_goals import ExitReason
from botsvc.domain.markets import MarketKind
from botsvc.domain.positions import PositionRef
from botsvc.domain.trades import hook_of
from botsvc.services.commands.exits import OpenExit
from handlers.telegram.buttons import ExitTap, button, command_buttons
from handlers.telegram.screen import Node, Row, Screen
from handlers.telegram.views import phrases

_NAMES = {
    ExitReason.STOP_LOSS: "stop-loss",
    ExitReason.TAKE_PROFIT: "take-profit",
    ExitReason.CLOSE: "exit",
    ExitReason.RESCUE: "automatic rescue",
    ExitReason.PANIC: "panic close",
}


def delayed(event: ExitDelayed) -> Screen:
    """Say plainly that an exit has not happened, why not, and that it is still being tried."""
    ref, still = event.position, " still" if event.is_reminder else ""
    lines: list[Node] = [
        phrases.headline(
            "🚨",
            f"Your {_NAMES[event.reason]} has{still} NOT happened",
            f"{_held(ref, event.quantity)} is not {'sold' if ref.pair.kind is MarketKind.SPOT else 'closed'} yet",
        ),
        f"The price reached your level of {approximate(event.level)}. {event.cause}" if event.level else event.cause,
        f"I have been trying since {event.since:%d %b %H:%M:%S} UTC. I keep trying, and will tell you when it is done.",
        _footer(ref, event.account),
    ]
    return Screen(lines, [buttons(event.trade_id, event.since, ref, is_bounded=event.is_bounded)])


def ended(event: ExitEnded) -> Screen:
    """Report the end of a delayed exit, or a rest that is too small to trade."""
    ref, name, held = event.position, _NAMES[event.reason], _held(event.position, event.left)
    lines: list[Node]
    if event.outcome is ExitOutcome.DUST:
        is_spot = ref.pair.kind is MarketKind.SPOT
        lines = [
            phrases.headline("⚠️", f"Too small to {'sell' if is_spot else 'close'}", f"your {name} leaves {held}"),
            f"{event.detail} I have stopped trying. "
            + ("The coins stay in your account." if is_spot else "Try /close, or close it in the exchange's app."),
        ]
    elif event.outcome is ExitOutcome.PRICE_FELL_BACK:
        lines = [
            phrases.headline("ℹ️", "Take-profit missed", f"you still hold {held}"),
            "The price moved away before it could be taken. The take-profit is set again.",
        ]
    elif event.outcome is ExitOutcome.DONE:
        lines = [Text("✅ ", Bold(f"The delayed {name} is over."), " Nothing of it is left to close.")]
    else:
        lines = [
            phrases.headline("ℹ️", f"The delayed {name} is called off", f"you still hold {held}"),
            event.detail or "",
        ]
    return Screen([*filter(None, lines), _footer(ref, event.account), *([Italic(event.note)] if event.note else [])])


def buttons(trade_id: int, set_at: datetime, ref: PositionRef, *, is_bounded: bool, prefix: str = "") -> Row:
    """Return the buttons of an exit that is under way. Each asks for confirmation."""
    options: dict[str, Literal["any", "stop"]] = {f"{_verb(ref)} at any price": "any"} if is_bounded else {}
    return [
        button(prefix + label, ExitTap(trade_id=trade_id, set_at=to_millis(set_at), action=action))
        for label, action in (options | {"Stop trying": "stop"}).items()
    ]


def describe(exit_: OpenExit) -> str:
    trade = exit_.trade
    return f"{_NAMES[exit_.goal.reason]} of {_held(trade.ref, trade.to_exit)} · {_footer(trade.ref, exit_.label)}"


def confirmation(exit_: OpenExit, tap: ExitTap) -> Screen:
    """Ask whether to lift an exit's price bound, or to give the exit up."""
    if tap.action == "any":
        question = f"{_verb(exit_.trade.ref)} at any price?"
        warning = "⚠️ The order book is thin, so the price may be far worse than the last fair one."
    else:
        question = "Stop trying, and keep it?"
        warning = (
            "⚠️ The level that began this exit is removed too." if exit_.goal.stop_ids else "Its stops stay in place."
        )
    confirm = button("Confirm", tap.model_copy(update={"confirmed": True}))
    rows = [[confirm], *command_buttons({"Leave it as it is": "/stops"}, in_place=True)]
    return Screen([Bold(question), f"The {describe(exit_)}", warning], rows)


def changed(exit_: OpenExit, tap: ExitTap) -> Screen:
    outcome = "It now goes at any price" if tap.action == "any" else "I have stopped trying"
    return Screen([f"{outcome}: the {describe(exit_)}"], replaces=True)


def _footer(ref: PositionRef, label: AccountLabel) -> str:
    hook = hook_of(ref.tag)
    return f"{ref.pair.symbol} · {phrases.account(label)}" + (f" · hook {hook}" if hook else "")


def _verb(ref: PositionRef) -> str:
    return "Sell" if ref.pair.kind is MarketKind.SPOT else "Close"


def _held(ref: PositionRef, quantity: Decimal) -> str:
    coins = phrases.coins(quantity, ref.pair)
    return coins if ref.pair.kind is MarketKind.SPOT else f"{coins} {ref.side.direction}"
