"""Builds aiogram routers from tables of handlers.

A handler's parameters are injected by name, and it returns the screen to show.
"""

from collections.abc import Awaitable, Callable, Mapping
from typing import Any

from aiogram import Router
from aiogram.dispatcher.event.handler import CallableObject
from aiogram.filters import Filter
from aiogram.filters.callback_data import CallbackData
from aiogram.types import TelegramObject

from handlers.telegram.command_line import CommandLine
from handlers.telegram.screen import Screen

Handler = Callable[..., Awaitable[Screen]]


class _CommandFilter(Filter):
    """A filter that matches one command, typed or tapped."""

    def __init__(self, command: str) -> None:
        self._command = command

    async def __call__(self, _: TelegramObject, line: CommandLine | None) -> bool:
        return line is not None and line.command == self._command


def by_name(*handlers: Handler) -> dict[str, Handler]:
    """Map each handler's function name, used as its command, to the handler."""
    return {handler.__name__: handler for handler in handlers}


def routes(
    commands: Mapping[str, Handler],
    taps: Mapping[type[CallbackData], Handler] | None = None,
    otherwise: Handler | None = None,
) -> Router:
    """Build a router for the given commands and button taps, with `otherwise` as an optional catch-all.

    A command's handler also serves the buttons that stand for that command.
    """
    router = Router()
    for tap_type, handler in (taps or {}).items():
        router.callback_query.register(_with_injection(handler), tap_type.filter())
    for observer in (router.message, router.callback_query):
        for command, handler in commands.items():
            observer.register(_with_injection(handler), _CommandFilter(command))
        if otherwise:
            observer.register(_with_injection(otherwise))
    return router


def _with_injection(handler: Handler) -> Callable[..., Awaitable[Any]]:
    """Wrap a handler so that it gets only the parameters it names, without aiogram's positional event."""
    callable_object = CallableObject(handler)

    async def call(_: TelegramObject, **data: Any) -> Any:
        return await callable_object.call(**data)

    return call
