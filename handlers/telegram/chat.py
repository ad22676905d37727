"""Puts the parts of the Telegram bot together."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from botsvc.runtime import Runtime
from handlers.addresses import Addresses
from handlers.telegram.bot import build_dispatcher, open_bot
from handlers.telegram.notification_delivery import NotificationDelivery
from handlers.telegram.sender import MessageSender
from handlers.telegram.update_receiver import UpdateReceiver


@asynccontextmanager
async def open_chat(runtime: Runtime, addresses: Addresses) -> AsyncIterator[UpdateReceiver]:
    """Deliver notifications while the block runs, and yield the receiver of updates, which is not yet running."""
    context = runtime.context
    async with open_bot(context.settings) as bot:
        sender = MessageSender(bot, context.timings)
        async with NotificationDelivery(runtime.outbox, sender, context.shards, context.timings).running():
            yield UpdateReceiver(bot, build_dispatcher(runtime, sender, addresses), runtime, addresses)
