"""Registers handlers. Each takes what its parameters name, and returns the screen to show."""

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


class _Says(Filter):
    def __init__(self, command: str) -> None:
        self._command = command

    async def __call__(self, _: TelegramObject, line: CommandLine | None) -> bool:
        return line is not None and line.command == self._command


def by_name(*handlers: Handler) -> dict[str, Handler]:
    return {handler.__name__: handler for handler in handlers}


def routes(
    commands: Mapping[str, Handler],
    taps: Mapping[type[CallbackData], Handler] | None = None,
    otherwise: Handler | None = None,
) -> Router:
    """A command's handler also serves the buttons that stand for that command."""
    router = Router()
    for kind, handler in (taps or {}).items():
        router.callback_query.register(_injecting(handler), kind.filter())
    for observer in (router.message, router.callback_query):
        for command, handler in commands.items():
            observer.register(_injecting(handler), _Says(command))
        if otherwise:
            observer.register(_injecting(otherwise))
    return router


def _injecting(handler: Handler) -> Callable[..., Awaitable[Any]]:
    callable_object = CallableObject(handler)

    async def call(_: TelegramObject, **data: Any) -> Any:
        return await callable_object.call(**data)

    return call
