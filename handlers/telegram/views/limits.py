"""Renders /limits."""

from decimal import Decimal

from aiogram.utils.formatting import Bold, Text

from botsvc.domain.accounts import Account
from botsvc.domain.amounts import exact, money
from botsvc.parsing.chat.hooks import LIMITS
from handlers.telegram.buttons import command_buttons
from handlers.telegram.screen import Node, Screen

_DESCRIPTIONS_AND_UNITS = {
    "order": ("the value of an order", " USDT"),
    "position": ("the value of a position, with its open orders", " USDT"),
    "leverage": ("the leverage of an entry", "x"),
    "rate": ("entries in a minute", ""),
    "loss": ("the loss in a day that pauses entries", " USDT"),
}


def limits(account: Account, exchange_title: str, loss_today: Decimal | None) -> Screen:
    """Show an account's risk limits and, if given, today's realised loss, which is negative for a profit."""
    lines: list[Node] = [Bold(f"Limits of {account.name} ({exchange_title})")]
    for limit_name, (description, unit) in _DESCRIPTIONS_AND_UNITS.items():
        value = getattr(account.limits, LIMITS[limit_name][0])
        lines.append(
            Text(Bold(limit_name), f" ({description}): ", "none" if value is None else f"{exact(Decimal(value))}{unit}")
        )
    if loss_today is not None:
        result = "a loss" if loss_today > 0 else "a profit"
        lines.append(f"Realised since midnight UTC: {result} of {money(abs(loss_today))} USDT.")
    lines.append("They hold for chat and for alerts, and never block an exit.")
    return Screen(
        lines,
        command_buttons(
            {limit_name.title(): f"/limits {limit_name} on {account.name}" for limit_name in LIMITS}, in_place=True
        ),
    )


def ask_limit(account: Account, limit_name: str) -> Screen:
    description, unit = _DESCRIPTIONS_AND_UNITS[limit_name]
    head, tail = f"/limits {limit_name}", f"on {account.name}"
    question = f"Type the limit on {description}{', in USDT' if 'USDT' in unit else ''}."
    return Screen([question], command_buttons({"No limit": f"{head} off {tail}"}, in_place=True), awaits=(head, tail))
