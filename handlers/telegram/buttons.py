"""Buttons. A client can send any data, so none carries a right: each handler checks the owner."""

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
    """The same as typing the line."""

    in_place: bool
    line: str


class ConfirmTap(CallbackData, prefix="ticket"):
    ticket_id: str
    confirmed: bool


class ResolveOrderTap(CallbackData, prefix="settle"):
    order_id: int
    was_placed: bool


class DisconnectTap(CallbackData, prefix="disconnect"):
    account_id: int


class HookTap(CallbackData, prefix="hook"):
    hook_id: int
    action: Literal["renew", "delete"]
    confirmed: bool = False


class RevokeTap(CallbackData, prefix="revoke"):
    user_id: int
    confirmed: bool = False


class AcknowledgeTap(CallbackData, prefix="seen"):
    alarm_id: int


class RescueTap(CallbackData, prefix="rescue"):
    rescue: RescueMode
    steps: str
    daily_cap: Decimal = Field(ge=0, le=10**15)


class RemoveStopTap(CallbackData, prefix="unstop"):
    stop_id: int
    confirmed: bool = False


class DeleteUserTap(CallbackData, prefix="farewell"):
    ticket_id: str


class MuteTap(CallbackData, prefix="mute"):
    volume: NotificationMode


def button(label: str, tap: CallbackData) -> InlineKeyboardButton:
    return InlineKeyboardButton(text=label, callback_data=tap.pack())


def command_buttons(lines: Mapping[str, str], *, per_row: int = 3, in_place: bool = False) -> list[Row]:
    """A button for each label, which runs its line. One too long for Telegram's 64 bytes must be typed."""
    buttons = []
    for label, line in lines.items():
        with suppress(ValueError):
            buttons.append(button(label, CommandTap(in_place=in_place, line=" ".join(line.split()))))
    return in_rows(buttons, per_row)


def in_rows(buttons: Iterable[InlineKeyboardButton], per_row: int) -> list[Row]:
    every = list(buttons)
    return [every[start : start + per_row] for start in range(0, len(every), per_row)]


def paged(items: Sequence[T], line: CommandLine, size: int, is_whole: bool = True) -> tuple[Sequence[T], list[Row]]:
    """The page that the line asks for, and the buttons that turn it."""
    last = max(1, -(-len(items) // size))
    page = min(line.page, last)
    turns = {f"‹ Page {page - 1}": page - 1, f"Page {page + 1}{f' of {last}' * is_whole} ›": page + 1}
    lines = {label: f"{line} page {number}" for label, number in turns.items() if 1 <= number <= last}
    return items[(page - 1) * size : page * size], command_buttons(lines, in_place=True)
