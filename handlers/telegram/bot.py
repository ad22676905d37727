"""Builds the aiogram bot and its dispatcher."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import fields

from aiogram import Bot, Dispatcher
from aiogram.client.default import DefaultBotProperties
from aiogram.exceptions import AiogramError, TelegramNotFound, TelegramUnauthorizedError

from botsvc.config import Settings
from botsvc.errors import StartupError
from botsvc.runtime import Runtime
from handlers.addresses import Addresses
from handlers.telegram.access_middleware import AccessMiddleware
from handlers.telegram.routers import (
    accounts,
    funds,
    hooks,
    markets,
    orders,
    portfolio,
    positions,
    preferences,
    status,
    trading,
    users,
    welcome,
)
from handlers.telegram.sender import MessageSender
from handlers.telegram.session import telegram_session

_REQUEST_TIMEOUT_SECONDS = 15
_TOKEN_CHECK_TIMEOUT_SECONDS = 3


@asynccontextmanager
async def open_bot(settings: Settings) -> AsyncIterator[Bot]:
    """Open the bot's session and check its token.

    Raise StartupError if Telegram refuses the token. If Telegram is merely down, startup goes on.
    """
    session = telegram_session(settings, _REQUEST_TIMEOUT_SECONDS)
    # Link previews are off: Telegram would fetch the URLs in a message, and some contain a token.
    async with Bot(settings.bot_token(), session, DefaultBotProperties(link_preview_is_disabled=True)) as bot:
        with suppress(AiogramError):
            try:
                await bot.get_me(request_timeout=_TOKEN_CHECK_TIMEOUT_SECONDS)
            except (TelegramUnauthorizedError, TelegramNotFound):
                raise StartupError("Telegram refuses BOTSVC_TELEGRAM_TOKEN. Copy it again from @BotFather.") from None
        yield bot


def build_dispatcher(runtime: Runtime, message_sender: MessageSender, addresses: Addresses) -> Dispatcher:
    """Build the dispatcher, with the access middleware and every router.

    Handler parameters are injected by name: any field of `runtime`, `addresses`, `clock`, and `user` and `line` from
    the middleware.
    """
    dispatcher = Dispatcher(
        disable_fsm=True,
        addresses=addresses,
        clock=runtime.context.clock,
        **{field.name: getattr(runtime, field.name) for field in fields(runtime)},
    )
    dispatcher.update.outer_middleware(AccessMiddleware(runtime, message_sender))
    # `welcome` must come last, because it answers whatever no other router handles.
    topics = (
        trading,
        positions,
        orders,
        preferences,
        accounts,
        status,
        markets,
        portfolio,
        funds,
        hooks,
        users,
        welcome,
    )
    dispatcher.include_routers(*(topic.router() for topic in topics))
    return dispatcher
