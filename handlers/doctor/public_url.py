"""Whether TradingView could call the public URL, and whether the service answers there."""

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
_GET_ONE = "Put an HTTPS proxy on port 443 in front, and set BOTSVC_PUBLIC_URL to it (docs/deployment.md)."
_FROM_A_PROXY = (httpx.codes.BAD_GATEWAY, httpx.codes.SERVICE_UNAVAILABLE, httpx.codes.GATEWAY_TIMEOUT)


@dataclass(frozen=True)
class ReadyzReply:
    """What a botsvc's /readyz said."""

    obstacle: str | None

    @classmethod
    def of(cls, response: httpx.Response) -> "ReadyzReply | None":
        body = json_object(response)
        if (response.status_code, body.get("status")) == (httpx.codes.OK, "ok"):
            return cls(None)
        return cls(str(body.get("reason"))) if body.get("status") == "unavailable" else None

    def finding(self, where: str) -> Finding:
        if self.obstacle is None:
            return ok(f"The service is ready at {where}.")
        text = f"The service at {where} is not ready: {quoted(self.obstacle)}"
        return failure(text, "Mend the database. The service's log says more.")


async def probe_local_service(settings: Settings, asker: HttpProbe) -> ReadyzReply | None:
    """None if no botsvc listens at HOST and PORT."""
    try:
        return ReadyzReply.of(await asker.request(f"{_local_url(settings)}/readyz"))
    except ProbeFailed:
        return None


async def check_tradingview(settings: Settings, seconds: float) -> Finding:
    """Chat works without it, so nothing here is a failure."""
    if settings.public_url is None:
        return warning("BOTSVC_PUBLIC_URL is not set, so its alerts cannot come in. Chat needs none.", _GET_ONE)
    addresses, shown = Addresses(settings.public_url), origin(settings.public_url)
    if obstacle := addresses.obstacle_for_tradingview:
        return warning(f"It cannot call {shown}: {obstacle}.", _GET_ONE)
    families = await _families(urlsplit(addresses.base).hostname or "", seconds)
    if socket.AF_INET not in families:
        return warning(f"It cannot call {shown}: DNS gives no IPv4 address.", "Give the name an A record.")
    if not addresses.is_confidential:
        return warning(f"{shown} is plain HTTP, so anyone on the way can read a hook's token.", _GET_ONE)
    return ok(f"{shown} is the kind of address that it can call.")


async def check_service(settings: Settings, asker: HttpProbe, local: ReadyzReply | None) -> Findings:
    if settings.public_url:
        return {"Public URL": await _from_outside(settings.public_url, settings, asker, local)}
    if local:
        return {"Service": local.finding(_local_url(settings))}
    mend = "Start it with botsvc serve. If it is running, check BOTSVC_HOST and BOTSVC_PORT."
    return {"Service": warning(f"No botsvc answers at {_local_url(settings)}.", mend)}


async def _from_outside(url: str, settings: Settings, asker: HttpProbe, local: ReadyzReply | None) -> Finding:
    shown, forward = origin(url), f"The proxy must pass every path on to port {settings.port}."
    try:
        response = await asker.request(f"{url}/readyz")
    except BadTls as error:
        mend = "Give the proxy a public authority's certificate for this name. Its log says why it has none."
        return failure(f"{shown} {error}.", mend)
    except UnknownHost as error:
        return failure(f"{shown} {error}.", "Correct BOTSVC_PUBLIC_URL, or point an A record at this server.")
    except ProbeFailed as error:
        silence = f"{shown} {error}"
    else:
        if readiness := ReadyzReply.of(response):
            return readiness.finding(shown)
        if response.is_redirect:
            return failure(f"{shown} redirects, which loses an alert.", "Set BOTSVC_PUBLIC_URL to the final address.")
        silence = f"{shown} answers /readyz with HTTP {response.status_code}"
        if response.status_code not in _FROM_A_PROXY:
            return failure(f"{silence}, and not as botsvc does.", f"Check BOTSVC_PUBLIC_URL. {forward}")
    if local is None:
        return warning(f"{silence}, and no botsvc runs here.", "Start the service and its proxy, and run this again.")
    if local.obstacle:
        return local.finding(_local_url(settings))
    return failure(
        f"{silence}, though the service is ready here.",
        f"Check DNS and the firewall. {forward} Some networks cannot call their own address, so try it from outside.",
    )


def _local_url(settings: Settings) -> str:
    listening = {"public_url": None, "host": _WILDCARDS.get(settings.host, settings.host)}
    return Addresses.of(settings.model_copy(update=listening), settings.port).base


async def _families(host: str, seconds: float) -> set[socket.AddressFamily]:
    try:
        async with asyncio.timeout(seconds):
            return {family for family, *_ in await asyncio.get_running_loop().getaddrinfo(host, None)}
    except (OSError, UnicodeError):
        return set()
