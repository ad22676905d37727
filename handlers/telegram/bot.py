"""Builds the aiogram bot and its dispatcher."""

from dataclasses import fields

from aiogram import Bot, Dispatcher
from aiogram.client.default import DefaultBotProperties

from botsvc.config import Settings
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


def open_bot(settings: Settings) -> Bot:
    """Return the bot. Use it as a context manager, which closes its session."""
    session = telegram_session(settings, _REQUEST_TIMEOUT_SECONDS)
    # Link previews are off: Telegram would fetch the URLs in a message, and some contain a token.
    return Bot(settings.bot_token(), session, DefaultBotProperties(link_preview_is_disabled=True))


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
