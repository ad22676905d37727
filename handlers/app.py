"""Builds the aiohttp application, and starts and stops the service's parts in order.

A restart is a gap in protection, and importing aiogram would be most of it. So alerts, stops and the guard start
first, and nothing that needs aiogram is imported at the top of this module.
"""

import asyncio
import sys
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, replace
from importlib import import_module
from typing import TYPE_CHECKING

import structlog
from aiohttp import web

from botsvc.common.clock import Clock, system_clock
from botsvc.common.timings import Timings
from botsvc.config import Settings
from botsvc.errors import StartupError
from botsvc.runtime import Runtime, open_runtime
from handlers import monitoring, path_check
from handlers.addresses import Addresses
from handlers.bot_token import check_bot_token
from handlers.server.http_server import HttpServer, listen
from handlers.server.open_files import raise_file_limit
from handlers.webhooks import bitdax, tradingview

if TYPE_CHECKING:
    from handlers.telegram.update_receiver import UpdateReceiver

log = structlog.get_logger()

_TOKEN_WAIT_SECONDS = 1
_CHAT_MODULES = ("handlers.telegram.chat", "handlers.web.site", "handlers.webhooks.telegram")
# The event loop gives up the GIL at every system call and query, and would wait 5 ms each time to get it back from the
# importing thread.
_IMPORTING_SWITCH_SECONDS = 0.0002


@dataclass(frozen=True)
class Service:
    """A running service."""

    runtime: Runtime
    # The port that it listens on, which differs from PUBLIC_URL's behind a proxy.
    port: int


def build_app(runtime: Runtime, intake: "UpdateReceiver", addresses: Addresses) -> web.Application:
    """Build the application with the monitoring routes, the webhooks and the web pages."""
    from handlers.web.site import build_site
    from handlers.webhooks import telegram

    app = _build_trading_app(runtime)
    if runtime.context.settings.telegram_mode == "webhook":
        app.add_routes(telegram.routes(intake))
    app.add_subapp("/app", build_site(runtime, addresses))
    return app


def _build_trading_app(runtime: Runtime) -> web.Application:
    """Build an application with only the routes that need no chat: monitoring, alerts and exchanges' callbacks."""
    settings = runtime.context.settings
    # `read_body` decompresses, within a limit.
    app = web.Application(handler_args={"auto_decompress": False})
    app.add_routes(monitoring.routes(runtime.readiness, settings.metrics_token))
    # First, because the route for alerts would match its path too.
    app.add_routes(path_check.routes(settings))
    app.add_routes(tradingview.routes(runtime.alert_intake, settings.trusted_proxies))
    app.add_routes(bitdax.routes(runtime.sync_supervisor))
    return app


@asynccontextmanager
async def running(
    settings: Settings, clock: Clock = system_clock, pace: Timings | None = None
) -> AsyncIterator[Service]:
    """Run the whole service for the duration of the block.

    Alerts and stops work before the block is entered, while the chat is loading. Shutdown stops taking new input,
    finishes the orders in flight, and then delivers their notifications. `pace` overrides the default timings.
    """
    settings.bot_token()
    file_limit = raise_file_limit()
    async with AsyncExitStack() as stack:
        token_check = asyncio.create_task(check_bot_token(settings))
        stack.push_async_callback(_discard, token_check)
        runtime = await stack.enter_async_context(open_runtime(settings, clock, replace(pace or Timings())))
        listener = stack.enter_context(listen(settings))
        port = listener.getsockname()[1]
        addresses = Addresses.of(settings, port)
        if settings.telegram_mode == "webhook" and not (settings.public_url and addresses.is_confidential):
            raise StartupError("BOTSVC_TELEGRAM_MODE=webhook needs a BOTSVC_PUBLIC_URL that starts with https://.")
        claim_token = await runtime.access_service.sync_admins()

        # The chat starts last, but its two halves stop on either side of the workers. These stacks keep their places.
        notifications = await stack.enter_async_context(AsyncExitStack())
        started = asyncio.Event()
        await stack.enter_async_context(runtime.working(started))
        updates = await stack.enter_async_context(AsyncExitStack())
        # No alert is taken by a start that is about to fail, but a Telegram that hangs must not hold alerts up.
        if (await asyncio.wait([token_check], timeout=_TOKEN_WAIT_SECONDS))[0]:
            await token_check
        server = HttpServer(_build_trading_app(runtime), file_limit)
        await stack.enter_async_context(server.running(listener))
        log.info("listening", host=settings.host, port=port, telegram=settings.telegram_mode)
        if settings.public_url is None:
            log.warning(f"BOTSVC_PUBLIC_URL is not set, so hook URLs will start with {addresses.base}")

        update_receiver = await _load_chat(notifications, runtime, addresses)
        await token_check
        await updates.enter_async_context(update_receiver.running(claim_token))
        await server.complete(build_app(runtime, update_receiver, addresses))
        # Only now, so that a service that fails at every start, as with a revoked token, does not look alive.
        started.set()
        await stack.enter_async_context(runtime.health.heartbeat.running())
        await stack.enter_async_context(runtime.health.systemd.notifying())
        log.info("the chat is loaded")
        stack.callback(log.info, "stopping: finishing what is in flight")
        yield Service(runtime, port)


async def _load_chat(stack: AsyncExitStack, runtime: Runtime, addresses: Addresses) -> "UpdateReceiver":
    """Import the chat in a thread, and open it on the stack.

    If this is cancelled, it finishes first, so that a service that is stopped early can still warn its users.
    """

    async def load() -> "UpdateReceiver":
        await asyncio.to_thread(_import_chat)
        from handlers.telegram.chat import open_chat

        return await stack.enter_async_context(open_chat(runtime, addresses))

    loading = asyncio.create_task(load())
    try:
        return await asyncio.shield(loading)
    except asyncio.CancelledError:
        log.info("stopping once the chat is loaded")
        await loading
        raise


async def _discard(task: asyncio.Task[None]) -> None:
    """End a task, and ignore its error. The start has either raised that already, or has failed for another reason."""
    task.cancel()
    await asyncio.gather(task, return_exceptions=True)


def _import_chat() -> None:
    usual_seconds = sys.getswitchinterval()
    sys.setswitchinterval(_IMPORTING_SWITCH_SECONDS)
    try:
        for name in _CHAT_MODULES:
            import_module(name)
    finally:
        sys.setswitchinterval(usual_seconds)
