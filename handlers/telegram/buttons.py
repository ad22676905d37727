"""Defines the callback data of inline buttons, and builds button rows.

A client can send any callback data, so it proves no permission: each handler checks ownership.
"""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Literal, TypeVar

from aiogram.filters.callback_data import CallbackData
from aiogram.types import InlineKeyboardButton
from pydantic import Field

from botsvc.domain.preferences import NotificationMode, RescueMode
from handlers.telegram.command_line import CommandLine
from handlers.telegram.screen import Row

T = TypeVar("T")


class CommandTap(CallbackData, prefix="run", sep="|"):
    """A tap that runs `line` as if it were typed. With `in_place`, the reply replaces the tapped message."""

    in_place: bool
    line: str


class ConfirmTap(CallbackData, prefix="ticket"):
    """A tap that confirms or dismisses a preview. `ticket_id` identifies the stored confirmation."""

    ticket_id: str
    confirmed: bool


class ResolveOrderTap(CallbackData, prefix="settle"):
    """A tap that says whether an order of unknown outcome was placed."""

    order_id: int
    was_placed: bool


class DisconnectTap(CallbackData, prefix="disconnect"):
    """A tap that confirms disconnecting an account."""

    account_id: int


class HookTap(CallbackData, prefix="hook"):
    """A tap that renews a hook's URL or deletes the hook. Unless `confirmed`, it only asks for confirmation."""

    hook_id: int
    action: Literal["renew", "delete"]
    confirmed: bool = False


class ConfirmHookTap(CallbackData, prefix="keepurl"):
    """A tap that confirms a hook after a restore, with the URL that it had in the backup."""

    hook_id: int


class RevokeTap(CallbackData, prefix="revoke"):
    """A tap that revokes a user's access. Unless `confirmed`, it only asks for confirmation."""

    user_id: int
    confirmed: bool = False


class ConfirmUserTap(CallbackData, prefix="readmit"):
    """A tap that gives a user their access back after a restore."""

    user_id: int


class EraseUserTap(CallbackData, prefix="erase"):
    """A tap that erases a user whom a restore brought back. Unless `confirmed`, it only asks for confirmation."""

    user_id: int
    confirmed: bool = False


class AcknowledgeTap(CallbackData, prefix="seen"):
    """A tap that acknowledges the liquidation warning `alarm_id`, so that it is not repeated."""

    alarm_id: int


class RescueTap(CallbackData, prefix="rescue"):
    """A tap that confirms automatic rescue settings. `steps` holds the warning percentages, space-separated."""

    rescue: RescueMode
    steps: str
    daily_cap: Decimal = Field(ge=0, le=10**15)


class RemoveStopTap(CallbackData, prefix="unstop"):
    """A tap that removes an emulated stop on spot coins. Unless `confirmed`, it only asks for confirmation."""

    stop_id: int
    confirmed: bool = False


class ExitTap(CallbackData, prefix="exit"):
    """A tap that lets an exit go at any price, or stops it. Unless `confirmed`, it only asks for confirmation."""

    trade_id: int
    # When the exit's goal was set, in Unix milliseconds, so that an old button cannot change a later exit.
    set_at: int
    action: Literal["any", "stop"]
    confirmed: bool = False


class DeleteUserTap(CallbackData, prefix="farewell"):
    """A tap that confirms /forgetme. `ticket_id` identifies the stored confirmation."""

    ticket_id: str


class MuteTap(CallbackData, prefix="mute"):
    """A tap that confirms muting the earlier liquidation warnings. `volume` is their new notification mode."""

    volume: NotificationMode


def button(label: str, tap: CallbackData) -> InlineKeyboardButton:
    """Build a callback button. Raise ValueError if its data cannot be packed into Telegram's 64 bytes."""
    return InlineKeyboardButton(text=label, callback_data=tap.pack())


def command_buttons(lines: Mapping[str, str], *, per_row: int = 3, in_place: bool = False) -> list[Row]:
    """Build rows of buttons from a mapping of labels to command lines.

    A line too long for Telegram's 64 bytes of callback data gets no button, and must be typed.
    """
    buttons = []
    for label, line in lines.items():
        with suppress(ValueError):
            buttons.append(button(label, CommandTap(in_place=in_place, line=" ".join(line.split()))))
    return in_rows(buttons, per_row)


def in_rows(buttons: Iterable[InlineKeyboardButton], per_row: int) -> list[Row]:
    all_buttons = list(buttons)
    return [all_buttons[start : start + per_row] for start in range(0, len(all_buttons), per_row)]


def paged(items: Sequence[T], line: CommandLine, size: int, is_complete: bool = True) -> tuple[Sequence[T], list[Row]]:
    """Return the page of `items` that the line asks for, and the previous and next page buttons.

    Pass `is_complete=False` if more items may exist, to leave the page count off the button.
    """
    last_page = max(1, -(-len(items) // size))
    page = min(line.page, last_page)
    neighbours = {f"‹ Page {page - 1}": page - 1, f"Page {page + 1}{f' of {last_page}' * is_complete} ›": page + 1}
    lines = {label: f"{line} page {number}" for label, number in neighbours.items() if 1 <= number <= last_page}
    return items[(page - 1) * size : page * size], command_buttons(lines, in_place=True)
