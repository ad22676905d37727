"""Learns the admin's Telegram id from their first message to the bot.

No update is acknowledged, so the service still gets every message that was waiting for it.
"""

import secrets
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import click

from botsvc.config import Settings
from handlers.doctor.http_probe import origin
from handlers.setup.options import Options
from handlers.setup.telegram import TelegramFailed, TokenRefused, UpdatesTaken, call, is_service_running

_POLL_SECONDS = 10
_PAUSE_SECONDS = 0.5
_MAX_FAILURES = 3
# Telegram shows only this many updates until they are acknowledged.
_MAX_UPDATES = 100
# Telegram remembers this list, so it has every kind that the service needs.
_UPDATE_TYPES = ["message", "edited_message", "callback_query", "my_chat_member"]


def learn_admin(settings: Settings, bot_name: str, options: Options, *, is_interactive: bool) -> int:
    """Return the id of whoever opens a one-time link, or sends a new message and is confirmed at the terminal.

    Raise TelegramFailed, with the reason, if there is nobody.
    """
    if is_service_running(settings):
        raise UpdatesTaken("The service is running, and takes the bot's messages.")
    webhook = call(settings, "getWebhookInfo")
    if webhook.get("url"):
        _remove_webhook(settings, webhook["url"], options, is_interactive)
    code, declined = secrets.token_urlsafe(16), set()
    click.echo(f"Open this link, and tap Start: https://t.me/{bot_name}?start={code}")
    click.echo(f"{f'Or send @{bot_name} any message. ' * is_interactive}Waiting up to {options.wait} seconds.")
    for message, is_new in _private_messages(settings, webhook.get("pending_update_count", 0), options.wait):
        sender = message["from"]
        if message.get("text") != f"/start {code}":
            if not (is_interactive and is_new) or sender["id"] in declined:
                continue
            if not click.confirm(f"{_describe(sender)} wrote {_shown(message.get('text', ''))}. Is that you?"):
                declined.add(sender["id"])
                continue
        click.echo(f"The admin is {_describe(sender)}.")
        with suppress(TelegramFailed):
            call(settings, "sendMessage", chat_id=sender["id"], text="Setup has your id. Go back to the terminal.")
        return int(sender["id"])
    raise TelegramFailed(f"No message from the admin came in {options.wait} seconds.")


def _remove_webhook(settings: Settings, url: str, options: Options, is_interactive: bool) -> None:
    found = f"Telegram sends this bot's messages to a webhook at {_shown(origin(url))}."
    question = f"{found}\nRemove it? The program there will get no more messages"
    if not (options.remove_webhook or (is_interactive and click.confirm(question))):
        raise UpdatesTaken("The bot's webhook takes its messages. --remove-webhook removes it.")
    call(settings, "deleteWebhook")


def _private_messages(settings: Settings, waiting: int, seconds: int) -> Iterator[tuple[dict[str, Any], bool]]:
    """Yield each private message once, and whether it came after the `waiting` updates that were there before."""
    deadline, seen, failures = time.monotonic() + seconds, set(), 0
    while (left := deadline - time.monotonic()) > 0:
        try:
            timeout = min(_POLL_SECONDS, int(left) + 1)
            updates, failures = call(settings, "getUpdates", timeout=timeout, allowed_updates=_UPDATE_TYPES), 0
        except TelegramFailed as error:
            updates, failures = [], failures + 1
            if isinstance(error, TokenRefused | UpdatesTaken) or failures == _MAX_FAILURES:
                raise
        for position, update in enumerate(updates):
            message = update.get("message", {})
            if update["update_id"] not in seen and "from" in message and message["chat"]["type"] == "private":
                seen.add(update["update_id"])
                yield message, position >= waiting
        if len(updates) >= _MAX_UPDATES:
            raise TelegramFailed("Too many earlier messages are waiting for a new one to be seen.")
        # With updates waiting, Telegram answers at once.
        time.sleep(_PAUSE_SECONDS)


def _describe(user: dict[str, Any]) -> str:
    """Describe a user, with the id first, because anyone can choose any name."""
    name = " ".join(filter(None, (user.get("first_name"), user.get("last_name"))))
    username = f"@{user['username']}" if user.get("username") else "no username"
    return f"user {user['id']} ({username}, {_shown(name)})"


def _shown(text: str) -> str:
    """Quote the start of a stranger's text, with terminal control characters escaped."""
    return repr(text[:60])
