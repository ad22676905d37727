"""Checks that TradingView could call the public URL, and that the service answers there."""

import asyncio
import socket
from dataclasses import dataclass
from urllib.parse import urlsplit

import httpx

from botsvc.config import Settings
from handlers.addresses import Addresses
from handlers.doctor.findings import Finding, Findings, failure, ok, quoted, warning
from handlers.doctor.http_probe import BadTls, HttpProbe, ProbeFailed, UnknownHost, json_object, origin

_WILDCARDS = {"0.0.0.0": "127.0.0.1", "::": "::1"}
_PUBLIC_URL_FIX = "Put an HTTPS proxy on port 443 in front, and set BOTSVC_PUBLIC_URL to it (docs/deployment.md)."
_PROXY_ERRORS = (httpx.codes.BAD_GATEWAY, httpx.codes.SERVICE_UNAVAILABLE, httpx.codes.GATEWAY_TIMEOUT)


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
        return ReadyzReply.of(await probe.request(f"{_local_url(settings)}/readyz"))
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
    families = await _address_families(urlsplit(addresses.base).hostname or "", seconds)
    if socket.AF_INET not in families:
        return warning(f"It cannot call {shown}: DNS gives no IPv4 address.", "Give the name an A record.")
    if not addresses.is_confidential:
        return warning(f"{shown} is plain HTTP, so anyone on the way can read a hook's token.", _PUBLIC_URL_FIX)
    return ok(f"{shown} is the kind of address that it can call.")


async def check_service(settings: Settings, probe: HttpProbe, local: ReadyzReply | None) -> Findings:
    """Check that the service is ready at the public URL or, if none is set, at the local address."""
    if settings.public_url:
        return {"Public URL": await _check_public_url(settings.public_url, settings, probe, local)}
    if local:
        return {"Service": local.finding(_local_url(settings))}
    fix = "Start it with botsvc serve. If it is running, check BOTSVC_HOST and BOTSVC_PORT."
    return {"Service": warning(f"No botsvc answers at {_local_url(settings)}.", fix)}


async def _check_public_url(url: str, settings: Settings, probe: HttpProbe, local: ReadyzReply | None) -> Finding:
    shown, hint = origin(url), f"The proxy must pass every path on to port {settings.port}."
    try:
        response = await probe.request(f"{url}/readyz")
    except BadTls as error:
        fix = "Give the proxy a public authority's certificate for this name. Its log says why it has none."
        return failure(f"{shown} {error}.", fix)
    except UnknownHost as error:
        return failure(f"{shown} {error}.", "Correct BOTSVC_PUBLIC_URL, or point an A record at this server.")
    except ProbeFailed as error:
        symptom = f"{shown} {error}"
    else:
        if readiness := ReadyzReply.of(response):
            return readiness.finding(shown)
        if response.is_redirect:
            return failure(f"{shown} redirects, which loses an alert.", "Set BOTSVC_PUBLIC_URL to the final address.")
        symptom = f"{shown} answers /readyz with HTTP {response.status_code}"
        if response.status_code not in _PROXY_ERRORS:
            return failure(f"{symptom}, and not as botsvc does.", f"Check BOTSVC_PUBLIC_URL. {hint}")
    if local is None:
        return warning(f"{symptom}, and no botsvc runs here.", "Start the service and its proxy, and run this again.")
    if local.obstacle:
        return local.finding(_local_url(settings))
    return failure(
        f"{symptom}, though the service is ready here.",
        f"Check DNS and the firewall. {hint} Some networks cannot call their own address, so try it from outside.",
    )


def _local_url(settings: Settings) -> str:
    overrides = {"public_url": None, "host": _WILDCARDS.get(settings.host, settings.host)}
    return Addresses.of(settings.model_copy(update=overrides), settings.port).base


async def _address_families(host: str, seconds: float) -> set[socket.AddressFamily]:
    try:
        async with asyncio.timeout(seconds):
            return {family for family, *_ in await asyncio.get_running_loop().getaddrinfo(host, None)}
    except (OSError, UnicodeError):
        return set()
