"""Checks that TradingView could call the public URL, and that an alert sent there would reach this service."""

import asyncio
import socket
from dataclasses import dataclass
from ipaddress import IPv4Address
from typing import Any
from urllib.parse import urlsplit

import httpx

from botsvc.config import Settings
from botsvc.storage.admin.bootstrap import postgres_url
from handlers.addresses import Addresses
from handlers.doctor.findings import Finding, Findings, failure, ok, quoted, warning
from handlers.doctor.http_probe import BadTls, HttpProbe, ProbeFailed, UnknownHost, json_object, origin
from handlers.path_check import check_path

_PUBLIC_URL_FIX = "Put an HTTPS proxy or a tunnel in front, and give its address to botsvc setup (docs/deployment.md)."
# What a proxy answers when nothing is behind it. 530 is Cloudflare's, for a tunnel that is down.
_PROXY_ERRORS = (502, 503, 504, 530)
_NAME = "Step 1 of 5, the name:"
_CONNECTION = "Step 2 of 5, the connection:"
_CERTIFICATE = "Step 3 of 5, the certificate:"
_PROXY = "Step 4 of 5, the proxy or tunnel:"
_HOOK_ROUTE = "Step 5 of 5, the hook route:"


@dataclass(frozen=True)
class ReadyzReply:
    """A botsvc's reply to /readyz. `obstacle` is why it is not ready, or None if it is."""

    obstacle: str | None

    @classmethod
    def of(cls, response: httpx.Response) -> "ReadyzReply | None":
        """Parse a response, or return None if it did not come from a botsvc."""
        body = json_object(response)
        if (response.status_code, body.get("status")) == (httpx.codes.OK, "ok"):
            return cls(None)
        return cls(str(body.get("reason"))) if body.get("status") == "unavailable" else None

    def finding(self, where: str) -> Finding:
        if self.obstacle is None:
            return ok(f"The service is ready at {where}.")
        text = f"The service at {where} is not ready: {quoted(self.obstacle)}"
        return failure(text, "Mend the database. The service's log says more.")


async def probe_local_service(settings: Settings, probe: HttpProbe) -> ReadyzReply | None:
    """Request /readyz at HOST and PORT. Return None if no botsvc answers there."""
    try:
        return ReadyzReply.of(await probe.request(f"{Addresses.local(settings).base}/readyz"))
    except ProbeFailed:
        return None


async def check_tradingview(settings: Settings, seconds: float) -> Finding:
    """Check that the public URL is one that TradingView can call.

    Chat works without it, so a problem is only a warning.
    """
    if settings.public_url is None:
        return warning("BOTSVC_PUBLIC_URL is not set, so its alerts cannot come in. Chat needs none.", _PUBLIC_URL_FIX)
    addresses, shown = Addresses(settings.public_url), origin(settings.public_url)
    if obstacle := addresses.obstacle_for_tradingview:
        return warning(f"It cannot call {shown}: {obstacle}.", _PUBLIC_URL_FIX)
    if addresses.is_temporary:
        return warning(
            f"{shown} changes each time its tunnel starts, and every alert then fails with no sign.",
            "Use a tunnel with a stable address (docs/deployment.md).",
        )
    resolved = await _ipv4_addresses(urlsplit(addresses.base).hostname or "", seconds)
    if not resolved:
        return warning(f"It cannot call {shown}: DNS gives no IPv4 address.", "Give the name an A record.")
    if not addresses.is_confidential:
        return warning(f"{shown} is plain HTTP, so anyone on the way can read a hook's token.", _PUBLIC_URL_FIX)
    # Tailscale's own DNS answers like this, whether or not Funnel is on.
    if not any(address.is_global for address in resolved):
        return warning(
            f"From here, {shown} is at the private address {resolved[0]}, so the way from outside is not checked.",
            f"Open {shown}/readyz on a phone that is off this network and any VPN.",
        )
    return ok(f"{shown} is the kind of address that it can call.")


async def check_service(settings: Settings, probe: HttpProbe, local: ReadyzReply | None) -> Findings:
    """Check that the service is ready at the public URL or, if none is set, at the local address."""
    if settings.public_url:
        return {"Public URL": await _check_public_url(settings.public_url, settings, probe, local)}
    if local:
        return {"Service": local.finding(Addresses.local(settings).base)}
    fix = "Start it with botsvc serve. If it is running, check BOTSVC_HOST and BOTSVC_PORT."
    return {"Service": warning(f"No botsvc answers at {Addresses.local(settings).base}.", fix)}


async def _check_public_url(url: str, settings: Settings, probe: HttpProbe, local: ReadyzReply | None) -> Finding:
    """Follow the way of an alert from the outside in, and report the first step that fails."""
    shown, hint = origin(url), f"The proxy or tunnel must pass every path on to port {settings.port}."
    try:
        response = await probe.request(f"{url}/readyz")
    except UnknownHost as error:
        fix = "Correct BOTSVC_PUBLIC_URL, or point an A record at this server."
        return failure(f"{_NAME} {shown} {error}.", fix)
    except BadTls as error:
        fix = "Give the proxy a public authority's certificate for this name. Its log says why it has none."
        return failure(f"{_CERTIFICATE} {shown} {error}.", fix)
    except ProbeFailed as error:
        symptom = f"{_CONNECTION} {shown} {error}"
    else:
        if readiness := ReadyzReply.of(response):
            return readiness.finding(shown) if readiness.obstacle else await _check_hook_route(url, settings, probe)
        if response.status_code not in _PROXY_ERRORS and "ngrok-error-code" not in response.headers:
            return _wrong_answer(f"{_PROXY} {shown} answers /readyz", response, hint)
        symptom = f"{_PROXY} {shown} answers /readyz with HTTP {response.status_code}"
    if local is None:
        return warning(f"{symptom}, and no botsvc runs here.", "Start the service and its proxy, and run this again.")
    if local.obstacle:
        return local.finding(Addresses.local(settings).base)
    return failure(
        f"{symptom}, though the service is ready here.",
        f"Check DNS and the firewall. {hint} Some networks cannot call their own address, so try it from outside.",
    )


async def _check_hook_route(url: str, settings: Settings, probe: HttpProbe) -> Finding:
    """Check that a POST to a hook route reaches the service on this machine, or one of its replicas."""
    shown, hint = origin(url), "The proxy or tunnel must pass on a POST to any path under /hooks/."
    try:
        response = await probe.request(url + check_path(settings), "POST")
    except ProbeFailed as error:
        return failure(f"{_HOOK_ROUTE} given a POST, {shown} {error}.", hint)
    reply, here = json_object(response), await _local_reply(settings, probe)
    if reply.get("status") not in ("checked", "refused"):
        return _wrong_answer(f"{_HOOK_ROUTE} {shown} answers a POST", response, hint)
    if reply["status"] == here.get("status") == "refused":
        text = f"{_HOOK_ROUTE} the running service has another token, master key or version than this command."
        return failure(text, "Restart the service, and run this again.")
    # Only replicas on PostgreSQL may answer for each other.
    is_ours = reply["status"] == "checked" and (postgres_url(settings) or reply.get("process") == here.get("process"))
    if not is_ours and (here or reply["status"] == "refused"):
        return failure(
            f"{_HOOK_ROUTE} {shown} leads to another botsvc, which would get this one's alerts.",
            "Point the name, proxy or tunnel at this server. If the other is an old copy, stop it.",
        )
    if not is_ours:
        return warning(
            f"A botsvc with this token is ready at {shown}, but none answers at {Addresses.local(settings).base}.",
            "Run this beside the service: under Compose, with docker compose exec. Never run two copies.",
        )
    if proxy := reply.get("untrusted_proxy"):
        return warning(
            f"The service is ready at {shown}, but takes every alert to come from its proxy, at {quoted(proxy)}.",
            "Put that address in BOTSVC_TRUSTED_PROXIES, and restart the service.",
        )
    return ok(f"The service is ready at {shown}, and a POST to a hook route reaches it.")


async def _local_reply(settings: Settings, probe: HttpProbe) -> dict[str, Any]:
    """Return the local service's reply to the path check, which is empty if no botsvc answers."""
    try:
        reply = json_object(await probe.request(Addresses.local(settings).base + check_path(settings), "POST"))
    except ProbeFailed:
        return {}
    return reply if reply.get("status") in ("checked", "refused") else {}


def _wrong_answer(start: str, response: httpx.Response, hint: str) -> Finding:
    """Explain an answer that did not come from botsvc. `start` begins the sentence."""
    start = f"{start} with HTTP {response.status_code}"
    open_up = "TradingView cannot log in: turn off any login or bot check for this address."
    if response.is_redirect:
        fix = f"Set BOTSVC_PUBLIC_URL to the final address. {open_up}"
        return failure(f"{start}: it redirects, which loses an alert.", fix)
    if response.status_code in (httpx.codes.UNAUTHORIZED, httpx.codes.FORBIDDEN):
        return failure(f"{start}: a login or a firewall is in the way.", open_up)
    effect = " An alert would look delivered, and be lost." if response.is_success else ""
    return failure(f"{start}, and not as botsvc does.{effect}", f"Check BOTSVC_PUBLIC_URL. {hint}")


async def _ipv4_addresses(host: str, seconds: float) -> list[IPv4Address]:
    try:
        async with asyncio.timeout(seconds):
            found = await asyncio.get_running_loop().getaddrinfo(host, None)
    except (OSError, UnicodeError):
        return []
    return [IPv4Address(address[0]) for family, *_, address in found if family == socket.AF_INET]
