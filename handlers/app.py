"""Builds the aiohttp application, and starts and stops the service's parts in order."""

import socket
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, replace

import structlog
from aiohttp import web

from botsvc.common.clock import Clock, system_clock
from botsvc.common.timings import Timings
from botsvc.config import Settings
from botsvc.errors import StartupError
from botsvc.runtime import Runtime, open_runtime
from handlers import monitoring
from handlers.addresses import Addresses
from handlers.telegram.bot import build_dispatcher, open_bot
from handlers.telegram.notification_delivery import NotificationDelivery
from handlers.telegram.sender import MessageSender
from handlers.telegram.update_receiver import UpdateReceiver
from handlers.web.site import build_site
from handlers.webhooks import bitdax, telegram, tradingview

log = structlog.get_logger()

_BACKLOG = 2048
_REQUEST_GRACE_SECONDS = 3
# The keep-alive timeout, which also limits how long a client may take to send its headers. It is longer than most
# proxies keep an idle connection.
_IDLE_SECONDS = 75


@dataclass(frozen=True)
class Service:
    """A running service."""

    runtime: Runtime
    # The port that it listens on, which differs from PUBLIC_URL's behind a proxy.
    port: int


def build_app(runtime: Runtime, intake: UpdateReceiver, addresses: Addresses) -> web.Application:
    """Build the application with the monitoring routes, the webhooks and the web pages."""
    app = web.Application(handler_args={"auto_decompress": False})
    app.add_routes(monitoring.routes(runtime.readiness, runtime.context.settings.metrics_token))
    app.add_routes(
        [
            *tradingview.routes(runtime.alert_intake, runtime.context.settings.trusted_proxies),
            *bitdax.routes(runtime.sync_supervisor),
        ]
    )
    if runtime.context.settings.telegram_mode == "webhook":
        app.add_routes(telegram.routes(intake))
    app.add_subapp("/app", build_site(runtime, addresses))
    return app


@asynccontextmanager
async def running(
    settings: Settings, clock: Clock = system_clock, pace: Timings | None = None
) -> AsyncIterator[Service]:
    """Run the whole service for the duration of the block.

    Shutdown stops taking new input, finishes the orders in flight, and then delivers their notifications. `pace`
    overrides the default timings.
    """
    token, pace = settings.bot_token(), replace(pace or Timings())
    async with AsyncExitStack() as stack:
        runtime = await stack.enter_async_context(open_runtime(settings, clock, pace))
        listener = stack.enter_context(_listen(settings))
        port = listener.getsockname()[1]
        addresses = Addresses.of(settings, port)
        if settings.telegram_mode == "webhook" and not (settings.public_url and addresses.is_confidential):
            raise StartupError("BOTSVC_TELEGRAM_MODE=webhook needs a BOTSVC_PUBLIC_URL that starts with https://.")
        bot = await stack.enter_async_context(open_bot(token, settings.telegram_api_url))
        message_sender = MessageSender(bot, pace)
        update_receiver = UpdateReceiver(bot, build_dispatcher(runtime, message_sender, addresses), runtime, addresses)
        claim_token = await runtime.access_service.sync_admins()

        await stack.enter_async_context(
            NotificationDelivery(runtime.outbox, message_sender, runtime.context.shards, pace).running()
        )
        await stack.enter_async_context(runtime.working())
        await stack.enter_async_context(update_receiver.running(claim_token))
        # No access log: the paths hold hook tokens.
        runner = web.AppRunner(
            build_app(runtime, update_receiver, addresses),
            access_log=None,
            keepalive_timeout=_IDLE_SECONDS,
            shutdown_timeout=_REQUEST_GRACE_SECONDS,
        )
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        await web.SockSite(runner, listener, backlog=_BACKLOG).start()

        log.info("listening", host=settings.host, port=port, telegram=settings.telegram_mode)
        if settings.public_url is None:
            log.warning(f"BOTSVC_PUBLIC_URL is not set, so hook URLs will start with {addresses.base}")
        stack.callback(log.info, "stopping: finishing what is in flight")
        yield Service(runtime, port)


def _listen(settings: Settings) -> socket.socket:
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        return socket.create_server((settings.host, settings.port), family=family, backlog=_BACKLOG)
    except (OSError, TypeError) as error:
        cause = str(getattr(error, "strerror", error)).partition(" (")[0]
        raise StartupError(
            f"Cannot listen on {settings.host}:{settings.port}: {cause}. Check BOTSVC_HOST and BOTSVC_PORT."
        ) from None
