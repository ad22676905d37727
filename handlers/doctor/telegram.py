"""Checks the bot's token, and that its webhook matches the configured mode.

This never calls getUpdates, which would end the running service's own poll.
"""

from collections.abc import Awaitable, Callable
from typing import Any

import httpx

from botsvc.common.clock import Clock
from botsvc.common.network.proxy import Proxy
from botsvc.common.network.route import Route
from botsvc.config import Settings
from botsvc.domain.amounts import duration
from handlers.addresses import Addresses
from handlers.doctor.findings import Finding, Findings, counted, failure, ok, problem, quoted, warning
from handlers.doctor.http_probe import HttpProbe, ProbeFailed, json_object, origin

_RECENT_SECONDS = 3600
_SHARED_TOKEN_FIX = "If another program uses this token, stop it or give it its own bot."


class _TokenRefused(ProbeFailed):
    pass


async def check_telegram(
    settings: Settings, clock: Clock, probe: HttpProbe, is_running: Callable[[], Awaitable[bool]]
) -> Findings:
    if settings.telegram_token is None:
        return {}
    server = origin(settings.telegram_api_url)
    try:
        me = await _call(settings, probe, "getMe")
    except _TokenRefused:
        return {"Telegram": failure(f"{server} refuses BOTSVC_TELEGRAM_TOKEN.", "Copy it again from @BotFather.")}
    except ProbeFailed as error:
        fix = "Check the network and the firewall, and BOTSVC_TELEGRAM_API_URL if you set it. " + (
            "Check the proxy in BOTSVC_TELEGRAM_PROXY_URL too."
            if settings.telegram_proxy_url
            else "Where Telegram is blocked, set BOTSVC_TELEGRAM_PROXY_URL."
        )
        return {"Telegram": failure(f"{server} {error}.", fix)}
    try:
        updates = _check_update_mode(
            settings, await _call(settings, probe, "getWebhookInfo"), clock, await is_running()
        )
    except ProbeFailed as error:
        updates = warning(f"Asked about the webhook, {server} {error}.", "Run this again in a minute.")
    return {"Telegram": ok(f"The token is that of @{me.get('username')}."), "Updates": updates}


async def _call(settings: Settings, probe: HttpProbe, method: str) -> dict[str, Any]:
    url = f"{settings.telegram_api_url}/bot{settings.bot_token()}/{method}"
    response = await probe.request(url, route=Route(Proxy.of(settings.telegram_proxy_url)))
    body = json_object(response)
    if body.get("ok") and isinstance(result := body.get("result"), dict):
        return result
    if "description" not in body:
        raise ProbeFailed(f"answered HTTP {response.status_code}, and not as Telegram does")
    is_refusal = response.status_code in (httpx.codes.UNAUTHORIZED, httpx.codes.NOT_FOUND)
    raise (_TokenRefused if is_refusal else ProbeFailed)(f"answered {quoted(body['description'])}")


def _check_update_mode(settings: Settings, webhook: dict[str, Any], clock: Clock, is_running: bool) -> Finding:
    """Check that Telegram's webhook matches the mode.

    Starting the service sets or removes the webhook, so a mismatch is a failure only if the service is running.
    """
    url, is_polling = webhook.get("url") or None, settings.telegram_mode == "polling"
    if url == (None if is_polling else Addresses.of(settings, settings.port).telegram):
        return ok("By polling, with no webhook in the way.") if is_polling else _check_deliveries(webhook, clock)
    found = f"Telegram posts them to another webhook, at {origin(url)}" if url else "Telegram has no webhook"
    start = f"{'Restart' if is_running else 'Start'} the service, which {'removes' if is_polling else 'sets'} it."
    fix = f"{_SHARED_TOKEN_FIX} {start}" if url or is_running else start
    return problem(f"The mode is {settings.telegram_mode}, but {found}.", fix, is_failure=is_running)


def _check_deliveries(webhook: dict[str, Any], clock: Clock) -> Finding:
    if not webhook.get("last_error_date"):
        return ok("By webhook, with no error.")
    # Telegram keeps the last error after deliveries have begun to succeed again.
    age, waiting = max(0, int(clock().timestamp()) - webhook["last_error_date"]), webhook.get("pending_update_count", 0)
    error = f"The last error was {duration(age)} ago: {quoted(webhook.get('last_error_message', ''))}."
    if age > _RECENT_SECONDS and not waiting:
        return ok(f"By webhook. {error}")
    return problem(
        f"By webhook, with {counted(waiting, 'update')} waiting. {error}",
        "Unless the service was stopped then, see that Telegram can reach the public URL; or use polling.",
        is_failure=bool(waiting),
    )
