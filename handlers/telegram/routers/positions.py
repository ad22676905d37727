"""Handles /positions, /close, /margin, /sl, /tp, /trail, /stops and /panic."""

from collections.abc import Awaitable, Callable
from functools import partial

from aiogram import Router

from botsvc.domain.accounts import User
from botsvc.domain.errors import Refusal
from botsvc.domain.intents import ExitType
from botsvc.domain.plans import is_unit
from botsvc.parsing.chat.positions import read_close_percent, read_margin_change, split_selector
from botsvc.parsing.numbers import read_level, read_trail
from botsvc.services.commands.panic import PanicService
from botsvc.services.commands.positions import AmbiguousPosition, PositionCommands, PositionDetails
from botsvc.services.commands.stops import StopCommands
from handlers.telegram.buttons import ExitTap, RemoveStopTap
from handlers.telegram.command_line import CommandLine
from handlers.telegram.routing import Handler, routes
from handlers.telegram.screen import Screen
from handlers.telegram.views import exits as exit_views
from handlers.telegram.views import positions as views
from handlers.telegram.views import previews
from handlers.telegram.views import stops as stop_views

Action = Callable[[User, PositionDetails, str, PositionCommands], Awaitable[Screen]]


def router() -> Router:
    return routes(
        {
            "positions": list_positions,
            "close": _position_handler(close),
            "margin": _position_handler(margin),
            **{command: _position_handler(partial(set_exit, exit_)) for exit_, command in views.COMMANDS.items()},
            "trail": _position_handler(trail),
            "stops": stops,
            "panic": panic,
        },
        {RemoveStopTap: remove_stop, ExitTap: change_exit},
    )


async def list_positions(user: User, line: CommandLine, position_commands: PositionCommands) -> Screen:
    bare_name, name = line.split_account()
    return views.portfolio(await position_commands.portfolio(user, name or bare_name or None), line)


async def close(user: User, details: PositionDetails, rest: str, position_commands: PositionCommands) -> Screen:
    return previews.position_preview(await position_commands.preview_close(user, details, read_close_percent(rest)))


async def margin(user: User, details: PositionDetails, rest: str, position_commands: PositionCommands) -> Screen:
    """Preview adding or removing margin, or ask how much. `safe` lets the service work out the amount to add."""
    position_commands.check_margin_can_change(details)
    if not rest:
        return views.ask_margin(details, None)
    if rest.lower() == "safe":
        return previews.position_preview(await position_commands.preview_margin(user, details, None))
    sign, amount = read_margin_change(rest)
    if amount is None:
        return views.ask_margin(details, "add" if sign > 0 else "remove")
    currency = details.position.terms.currency
    if amount.unit is not None and not is_unit(amount.unit, currency):
        raise Refusal(f"That position's margin is in {currency}, not in {amount.unit}.")
    return previews.position_preview(await position_commands.preview_margin(user, details, sign * amount.amount))


async def set_exit(
    exit_: ExitType, user: User, details: PositionDetails, rest: str, position_commands: PositionCommands
) -> Screen:
    """Preview a stop-loss or take-profit for a position, or ask for its level."""
    level = rest.removeprefix("@").removeprefix("at ").strip()
    if not level:
        return views.ask_exit(details, exit_)
    return previews.position_preview(
        await position_commands.preview_exits(user, details, {exit_: read_level(level, exit_.words)})
    )


async def trail(user: User, details: PositionDetails, rest: str, position_commands: PositionCommands) -> Screen:
    """Preview a trailing stop for a position, or ask for its distance."""
    if not rest:
        return views.ask_trail(details)
    return previews.position_preview(await position_commands.preview_exits(user, details, {}, read_trail(rest)))


async def stops(user: User, line: CommandLine, stop_commands: StopCommands) -> Screen:
    return stop_views.stop_list(await stop_commands.of_user(user), line, await stop_commands.exits.of_user(user))


async def change_exit(user: User, callback_data: ExitTap, stop_commands: StopCommands) -> Screen:
    """Ask for confirmation or, once confirmed, lift a delayed exit's price bound or give the exit up."""
    tap, exit_commands = callback_data, stop_commands.exits
    if not tap.confirmed:
        return exit_views.confirmation(await exit_commands.find(user, tap.trade_id, tap.set_at), tap)
    change = exit_commands.lift_bound if tap.action == "any" else exit_commands.cancel
    return exit_views.changed(await change(user, tap.trade_id, tap.set_at), tap)


async def remove_stop(user: User, callback_data: RemoveStopTap, stop_commands: StopCommands) -> Screen:
    """Ask for confirmation or, once confirmed, remove an emulated stop on spot coins."""
    if callback_data.confirmed:
        return stop_views.removed(await stop_commands.remove(user, callback_data.stop_id))
    return stop_views.confirm_removal(await stop_commands.spot_stop(user, callback_data.stop_id))


async def panic(user: User, panic_service: PanicService) -> Screen:
    return previews.panic(*await panic_service.preview(user))


def _position_handler(action: Action) -> Handler:
    """Return a handler that finds the position named first in the arguments, and calls `action` with the rest.

    If several positions match, the handler asks which.
    """

    async def handle(user: User, line: CommandLine, position_commands: PositionCommands) -> Screen:
        arguments, account_name = line.split_account()
        selector, rest = split_selector(arguments)
        try:
            details = await position_commands.find(user, selector, account_name)
        except AmbiguousPosition as question:
            return views.ask_position(question.holdings, line.command, rest)
        return await action(user, details, rest, position_commands)

    return handle
