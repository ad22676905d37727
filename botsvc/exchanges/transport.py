"""The HTTP client that adapters use, with rate limits, timeouts and a limit on a reply's size.

It raises `NotSent` when a request certainly was not taken, and `NoAnswer` when the exchange may have acted on it.
"""

import asyncio
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import httpx

from botsvc.common.network.body import ACCEPT_ENCODING, BodyTooLarge, read_body
from botsvc.common.network.http import RouteTransport
from botsvc.common.network.tunnel import ProxyFailed
from botsvc.common.redaction import HIDDEN
from botsvc.common.throttle import Priority, RateLimit, Throttle, ThrottleTimeout
from botsvc.common.timings import Timings
from botsvc.exchanges import wire
from botsvc.exchanges.errors import NoAnswer, NotSent
from botsvc.exchanges.ports import Credentials
from botsvc.exchanges.routing import current_route
from botsvc.exchanges.server_clock import ServerClock

USER_AGENT = "botsvc"
_HEADERS = {"User-Agent": USER_AGENT, "Accept": "application/json", "Accept-Encoding": ACCEPT_ENCODING}
# The largest real replies are market lists of a few megabytes.
MAX_REPLY_BYTES = 16 * 1024 * 1024
# A parsed value takes 100 bytes or more however short its text is, so the number of values is limited too.
_MAX_REPLY_VALUES = 1_000_000
_CONNECT_SECONDS = 5
# Longer than the interval between an account's polls, so that an order finds a connection open. The exchanges' front
# ends allow 60 seconds.
_KEEP_ALIVE_SECONDS = 50
_MAX_RATE_LIMITED_ATTEMPTS = 3
_MAX_PAUSE_SECONDS = 300

# Returns a request's headers and body. It is called only once the rate limit lets the request go, so that timestamps
# and nonces are fresh and in order.
Signer = Callable[[], tuple[dict[str, str], str | None]]


@dataclass(frozen=True)
class Reply:
    """An HTTP response's status and parsed JSON body."""

    status: int
    # None when the body is empty or is not JSON.
    data: Any
    # Whether there is a body that is not JSON, such as a front end's error page. That says nothing about what the
    # exchange behind it did.
    is_page: bool


_before_send_check: ContextVar[Callable[[], None] | None] = ContextVar("last_check", default=None)


@contextmanager
def before_send(check: Callable[[], None]) -> Iterator[None]:
    """Call `check` just before each request that is made inside this block is written to its socket.

    It runs after all waiting, for the rate limit or for a connection, and may raise `NotSent` to stop the request.
    """
    token = _before_send_check.set(check)
    try:
        yield
    finally:
        _before_send_check.reset(token)


class _Progress:
    """Follows a request through httpcore's trace events, to know whether any of it may have been written."""

    def __init__(self) -> None:
        self.has_left = False
        self._check = _before_send_check.get()

    async def on_step(self, step: str, _: object) -> None:
        # Headers alone place no order, so it is still safe to stop just before the body.
        if step.endswith(("send_request_headers.started", "send_request_body.started")):
            if self._check:
                self._check()
            self.has_left = True


_parse_url = lru_cache(maxsize=256)(httpx.URL)


class Transport:
    """Sends rate-limited HTTP requests to one exchange, for one API key or for public data.

    Each instance has its own small connection pool, because a shared httpx pool is several times slower under load.
    """

    def __init__(
        self,
        title: str,
        limits: Sequence[RateLimit] | Throttle,
        server_clock: ServerClock,
        pace: Timings,
        *,
        caller: str | None = None,
        is_keyless: bool = False,
        ban_seconds: float = 0,
    ) -> None:
        """Create the connection pool, and a throttle unless `limits` already is one.

        Pass a `Throttle` to share it with other transports, among which `caller` identifies this one. `ban_seconds` is
        how long the exchange's front end (its proxy or CDN) is known to block a client after it answers 429.
        """
        self._title = title
        # Only one replica uses a given key, but every replica requests prices, perhaps from the same IP address.
        replicas = pace.replicas if is_keyless else None
        self._throttle = limits if isinstance(limits, Throttle) else Throttle(limits, pace.rate_window_share, replicas)
        self._caller = caller
        self._ban_seconds = ban_seconds * pace.rate_window_share
        self._server_clock = server_clock
        self._timings = pace
        self._limited_in_a_row = 0
        self._is_closed = False
        # The bare transport is used because httpx's client adds cookies, redirects and authentication. No exchange
        # needs those, and they make up a third of the cost.
        self._pool = RouteTransport(current_route(), idle_connections=2, idle_seconds=_KEEP_ALIVE_SECONDS)

    async def request(
        self,
        method: str,
        url: str,
        priority: Priority,
        *,
        route: str | None = None,
        query: dict[str, str | int] | None = None,
        sign: Signer | None = None,
        place_within: float | None = None,
        patience: float | None = None,
    ) -> Reply:
        """Send a request when the rate limit allows, and return the reply, whatever its status except 429.

        Pass `place_within` for a request that must not be repeated, such as placing an order. It gets one attempt, and
        waits at most that many seconds for the rate limit. Any other request is retried after a 429, and waits for the
        rate limit for `patience` seconds, or by default as long as it would for a reply.

        Raises `NotSent` if the wait or the attempts run out, or no connection can be made, which includes the proxy's
        tunnel and the TLS handshake. Raises `NoAnswer` if the reply times out or is too large, or the connection
        breaks.
        """
        placing = place_within is not None
        max_wait = place_within if placing else patience or self._timings.request_timeout_seconds
        timeout_seconds = self._timings.placing_timeout_seconds if placing else self._timings.request_timeout_seconds
        for _ in range(1 if placing else _MAX_RATE_LIMITED_ATTEMPTS):
            try:
                async with self._throttle.turn(priority, route, max_wait, self._caller):
                    response, reply = await self._send(method, url, query, sign, timeout_seconds)
                    if response.status_code == httpx.codes.TOO_MANY_REQUESTS:
                        self.slow_down(response.headers.get("Retry-After", ""))
                        if reply.is_page:
                            self._throttle.pause(self._ban_seconds)
                        continue
            except ThrottleTimeout:
                break
            self._limited_in_a_row = 0
            return reply
        raise NotSent(f"{self._title} is limiting requests.")

    def require_answer(self, reply: Reply) -> None:
        """Raise `NoAnswer` unless the reply is a success or a clear refusal.

        Any other reply, such as a 5xx or an error page, could hide either outcome.
        """
        if reply.is_page:
            raise NoAnswer(f"{self._title} answered with a web page (HTTP {reply.status}).")
        if reply.status // 100 not in (2, 4) or reply.status == httpx.codes.REQUEST_TIMEOUT:
            raise NoAnswer(f"{self._title} answered with an error (HTTP {reply.status}).")

    async def close(self) -> None:
        self._is_closed = True
        await self._pool.aclose()

    async def _send(
        self, method: str, url: str, query: dict[str, str | int] | None, sign: Signer | None, timeout_seconds: float
    ) -> tuple[httpx.Response, Reply]:
        if self._is_closed:
            raise NotSent(f"The connection to {self._title} has been closed.")
        headers, body = sign() if sign else ({}, None)
        if body is not None:
            headers.setdefault("Content-Type", "application/json")
        progress = _Progress()
        extensions = {"timeout": {"connect": _CONNECT_SECONDS}, "trace": progress.on_step}
        request = httpx.Request(
            method, _parse_url(url), params=query, headers=_HEADERS | headers, content=body, extensions=extensions
        )
        try:
            async with asyncio.timeout(timeout_seconds):
                response = await self._pool.handle_async_request(request)
                reply = _to_reply(response.status_code, await read_body(response, MAX_REPLY_BYTES))
        except BodyTooLarge:
            raise NoAnswer(f"{self._title} sent a reply that is too large to read.") from None
        except (httpx.HTTPError, OSError) as error:
            # What went wrong does not show whether the request left. Only how far it got does.
            if not progress.has_left:
                cause = f": {error}" if isinstance(error, ProxyFailed) else ""
                raise NotSent(f"{self._title} could not be reached{cause}.") from None
            if isinstance(error, TimeoutError):
                raise NoAnswer(f"{self._title} did not answer in time.") from None
            raise NoAnswer(f"The connection to {self._title} broke before it answered.") from None
        if response.status_code < 500 and "Age" not in response.headers:
            self._server_clock.observe(response.headers.get("Date"))
        return response, reply

    def slow_down(self, asked: str = "") -> None:
        """Pause requests after the exchange has reported a rate limit.

        `asked` is the Retry-After header, in seconds. Without it, the pause grows with each consecutive refusal.
        """
        # Requests that were in flight together are refused together. Count that as one refusal, not as several in a
        # row.
        self._limited_in_a_row += not self._throttle.is_paused
        seconds = float(asked) if asked.isdecimal() else self._timings.backoff(self._limited_in_a_row + 1)
        self._throttle.pause(min(seconds, _MAX_PAUSE_SECONDS))


def _to_reply(status: int, body: bytes) -> Reply:
    if not body.strip():
        return Reply(status, None, is_page=False)
    if len(body) > _MAX_REPLY_VALUES and sum(map(body.count, (b",", b"[", b"{"))) > _MAX_REPLY_VALUES:
        raise BodyTooLarge
    try:
        return Reply(status, wire.loads(body), is_page=False)
    except wire.MALFORMED:
        return Reply(status, None, is_page=True)


def exchange_error_text(title: str, message: object, credentials: Credentials | None) -> str:
    """Format an exchange's error text as a sentence for the user.

    The text may echo the request, so the key and the secret are redacted.
    """
    text = " ".join(str(message).split())
    for secret in (credentials.key, credentials.secret) if credentials else ():
        text = text.replace(secret, HIDDEN)
    return f"{title} says: {text[:200].rstrip('.')}."
