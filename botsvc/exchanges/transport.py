"""HTTP to an exchange: rate limits, time limits, and the difference between "not sent" and "no answer"."""

import asyncio
import ssl
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import httpx

from botsvc.common.redaction import HIDDEN
from botsvc.common.throttle import Priority, RateLimit, Throttle, ThrottleTimeout
from botsvc.common.timings import Timings
from botsvc.exchanges import wire
from botsvc.exchanges.errors import NoAnswer, NotSent
from botsvc.exchanges.ports import Credentials
from botsvc.exchanges.server_clock import ServerClock

USER_AGENT = "botsvc"
_HEADERS = {"User-Agent": USER_AGENT, "Accept": "application/json", "Accept-Encoding": "gzip, deflate"}
_CONNECT_SECONDS = 5
# Longer than the rest between an account's polls, so that an order finds a connection open. Front ends allow 60.
_KEEP_ALIVE_SECONDS = 50
_TRIES_WHEN_LIMITED = 3
_LONGEST_PAUSE_SECONDS = 300

# Headers and a body. It is called when the turn comes, so that timestamps and nonces are fresh and in order.
Signer = Callable[[], tuple[dict[str, str], str | None]]


@dataclass(frozen=True)
class Reply:
    status: int
    # None when the body is empty or is not JSON.
    data: Any
    # A front end's error page says nothing of what the exchange behind it did.
    is_page: bool


_last_check: ContextVar[Callable[[], None] | None] = ContextVar("last_check", default=None)


@contextmanager
def before_send(check: Callable[[], None]) -> Iterator[None]:
    """`check` is called after every wait, as a request's bytes are about to leave. It may raise NotSent."""
    token = _last_check.set(check)
    try:
        yield
    finally:
        _last_check.reset(token)


async def _check_before_writing(step: str, _: object) -> None:
    # Without its body, a request's headers place nothing.
    if step.endswith(("send_request_headers.started", "send_request_body.started")) and (check := _last_check.get()):
        check()


@cache
def _tls() -> ssl.SSLContext:
    return httpx.create_ssl_context()


_parsed = lru_cache(maxsize=256)(httpx.URL)


class Transport:
    """One small pool for each key: a shared httpx pool is several times slower under load."""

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
        """A Throttle is shared with other callers. `ban_seconds` is what a 429 from the front end is known to cost."""
        self._title = title
        # A key is worked by one replica, but every replica asks for prices, perhaps from one address.
        sharers = pace.replicas if is_keyless else None
        self._throttle = limits if isinstance(limits, Throttle) else Throttle(limits, pace.rate_window_share, sharers)
        self._caller = caller
        self._ban_seconds = ban_seconds * pace.rate_window_share
        self._server_clock = server_clock
        self._pace = pace
        self._limited_in_a_row = 0
        self._is_closed = False
        # httpx's client adds cookies, redirects and authentication, which no exchange needs, at a third of the cost.
        self._pool = httpx.AsyncHTTPTransport(
            verify=_tls(), limits=httpx.Limits(max_keepalive_connections=2, keepalive_expiry=_KEEP_ALIVE_SECONDS)
        )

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
        """`place_within` marks the placing of an order: one attempt, whose turn must come within those seconds.

        Any other request waits for its turn as long as for a reply, or for `patience` seconds.
        """
        placing = place_within is not None
        max_wait = place_within if placing else patience or self._pace.request_timeout_seconds
        seconds = self._pace.placing_timeout_seconds if placing else self._pace.request_timeout_seconds
        for _ in range(1 if placing else _TRIES_WHEN_LIMITED):
            try:
                async with self._throttle.turn(priority, route, max_wait, self._caller):
                    response = await self._send(method, url, query, sign, seconds)
                    if response.status_code == httpx.codes.TOO_MANY_REQUESTS:
                        self.slow_down(response.headers.get("Retry-After", ""))
                        if _read(response).is_page:
                            self._throttle.pause(self._ban_seconds)
                        continue
            except ThrottleTimeout:
                break
            self._limited_in_a_row = 0
            return _read(response)
        raise NotSent(f"{self._title} is limiting requests.")

    def require_answer(self, reply: Reply) -> None:
        """Passes a success and a clear refusal; anything else may hide either."""
        if reply.is_page:
            raise NoAnswer(f"{self._title} answered with a web page (HTTP {reply.status}).")
        if reply.status // 100 not in (2, 4) or reply.status == httpx.codes.REQUEST_TIMEOUT:
            raise NoAnswer(f"{self._title} answered with an error (HTTP {reply.status}).")

    async def close(self) -> None:
        self._is_closed = True
        await self._pool.aclose()

    async def _send(
        self, method: str, url: str, query: dict[str, str | int] | None, sign: Signer | None, seconds: float
    ) -> httpx.Response:
        if self._is_closed:
            raise NotSent(f"The connection to {self._title} has been closed.")
        headers, body = sign() if sign else ({}, None)
        if body is not None:
            headers.setdefault("Content-Type", "application/json")
        extensions: dict[str, Any] = {"timeout": {"connect": _CONNECT_SECONDS}}
        if _last_check.get():
            extensions["trace"] = _check_before_writing
        request = httpx.Request(
            method, _parsed(url), params=query, headers=_HEADERS | headers, content=body, extensions=extensions
        )
        try:
            async with asyncio.timeout(seconds):
                response = await self._pool.handle_async_request(request)
                try:
                    await response.aread()
                finally:
                    await response.aclose()
        except (httpx.ConnectError, httpx.ConnectTimeout, httpx.PoolTimeout):
            raise NotSent(f"{self._title} could not be reached.") from None
        except TimeoutError:
            raise NoAnswer(f"{self._title} did not answer in time.") from None
        except httpx.HTTPError:
            raise NoAnswer(f"The connection to {self._title} broke before it answered.") from None
        if response.status_code < 500 and "Age" not in response.headers:
            self._server_clock.observe(response.headers.get("Date"))
        return response

    def slow_down(self, asked: str = "") -> None:
        # Requests that were in flight together are refused together, which is one refusal and not a run of them.
        self._limited_in_a_row += not self._throttle.is_paused
        seconds = float(asked) if asked.isdecimal() else self._pace.backoff(self._limited_in_a_row + 1)
        self._throttle.pause(min(seconds, _LONGEST_PAUSE_SECONDS))


def _read(response: httpx.Response) -> Reply:
    if not response.content.strip():
        return Reply(response.status_code, None, is_page=False)
    try:
        return Reply(response.status_code, wire.loads(response.content), is_page=False)
    except wire.MALFORMED:
        return Reply(response.status_code, None, is_page=True)


def exchange_error_text(title: str, message: object, credentials: Credentials | None) -> str:
    """An exchange's refusal as a sentence. It may echo the request, so the key is taken out."""
    text = " ".join(str(message).split())
    for secret in (credentials.key, credentials.secret) if credentials else ():
        text = text.replace(secret, HIDDEN)
    return f"{title} says: {text[:200].rstrip('.')}."
