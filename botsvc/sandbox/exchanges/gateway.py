"""The REST request pipeline: record, authenticate, rate limit, inject any fault, and call the handler."""

import asyncio
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from email.utils import formatdate
from functools import partial
from typing import ClassVar

from aiohttp import web
from aiohttp.typedefs import Handler

from botsvc.sandbox.exchanges.clock import Clock
from botsvc.sandbox.exchanges.faults import Fault, FaultPlan
from botsvc.sandbox.exchanges.model import SimAccount
from botsvc.sandbox.exchanges.rate_limit import Limit, RateLimiter
from botsvc.sandbox.exchanges.routes import PublicRoute, Route, SignedCall, SignedRoute
from botsvc.sandbox.exchanges.wire import Refusal, html_reply

# The operation recorded for a path or method that the exchange does not serve.
UNKNOWN = "unknown"
REQUESTS_KEPT = 10_000


@dataclass(frozen=True)
class RequestRecord:
    """A received request, kept for tests to inspect."""

    operation: str
    method: str
    path: str
    key: str | None = field(repr=False)
    body: str


Action = Callable[[], Awaitable[web.Response]]


class Gateway(ABC):
    """The request pipeline of a REST host. Each exchange supplies its authentication and its error replies."""

    key_header: ClassVar[str]
    requires_user_agent: ClassVar[bool] = False

    def __init__(self, clock: Clock, rate_limit_per_second: int) -> None:
        self.clock = clock
        self.rate_limit_per_second = rate_limit_per_second
        self.rate_limited = 0
        self.faults = FaultPlan()
        self.requests: deque[RequestRecord] = deque(maxlen=REQUESTS_KEPT)
        self.counts: Counter[str] = Counter()
        self._limiter = RateLimiter()

    @abstractmethod
    def authenticate(self, request: web.Request, body: bytes) -> SimAccount:
        """Return the account that signed the request, or raise Refusal if it is not properly signed."""

    @abstractmethod
    def too_many_requests(self, retry_after_seconds: float) -> web.Response: ...

    @abstractmethod
    def server_error(self) -> web.Response: ...

    @abstractmethod
    def no_such_order(self) -> web.Response: ...

    @abstractmethod
    def no_such_route(self, *, path_exists: bool) -> web.Response: ...

    def key_of(self, request: web.Request, body: bytes) -> str | None:
        """Return the API key that the request claims, unverified, for its RequestRecord."""
        return request.headers.get(self.key_header)

    def check_late_request(self, request: web.Request, body: bytes) -> None:
        """Raise Refusal if a signed request that was held up is no longer acceptable, as when it is too old."""
        self.authenticate(request, body)

    def limits(self, route: Route, caller: str) -> list[Limit]:
        """Return the rate limits that this caller's request to the route counts against."""
        limits = [Limit(caller, self.rate_limit_per_second, 1)]
        if isinstance(route, SignedRoute) and route.calls_per_minute:
            limits.append(Limit(f"{caller} {route.path}", route.calls_per_minute, 60))
        return limits

    def application(self, routes: Iterable[Route]) -> web.Application:
        app = web.Application(middlewares=[self._middleware])
        for route in routes:
            app.router.add_route(route.method, route.path, partial(self._serve, route))
        return app

    @web.middleware
    async def _middleware(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        unrouted = request.match_info.http_exception
        if unrouted is None:
            response = await handler(request)
        else:
            self._record(UNKNOWN, request, await request.read())
            response = self.no_such_route(path_exists=unrouted.status == 405)
        response.headers["Date"] = formatdate(self.clock.now(), usegmt=True)
        return response

    async def _serve(self, route: Route, request: web.Request) -> web.Response:
        body = await request.read()
        self._record(route.operation, request, body)
        try:
            action = self._admit(route, request, body)
        except Refusal as refusal:
            return refusal.response
        return await self._run_with_faults(route, request, body, action)

    def _record(self, operation: str, request: web.Request, body: bytes) -> None:
        key = self.key_of(request, body)
        self.requests.append(RequestRecord(operation, request.method, request.path, key, body.decode(errors="replace")))
        self.counts[operation] += 1

    def _admit(self, route: Route, request: web.Request, body: bytes) -> Action:
        """Authenticate and rate limit the request, and return its handler ready to call. Raise Refusal on failure."""
        if self.requires_user_agent and not request.headers.get("User-Agent"):
            raise Refusal(html_reply("403 Forbidden", 403))
        if isinstance(route, PublicRoute):
            self._enforce_limits(self.limits(route, f"address {request.remote}"))
            return partial(route.handler, request)
        account = self.authenticate(request, body)
        self._enforce_limits(self.limits(route, account.key))
        return partial(route.handler, SignedCall(request, body, account))

    def _enforce_limits(self, limits: list[Limit]) -> None:
        if not self._limiter.admit(limits):
            self.rate_limited += 1
            raise Refusal(self.too_many_requests(retry_after_seconds=1))

    async def _run_with_faults(self, route: Route, request: web.Request, body: bytes, action: Action) -> web.Response:
        planned = self.faults.take(route.operation)
        if planned is None:
            return await _run_action(action)
        match planned.fault:
            case Fault.DROP_BEFORE:
                return _drop_connection(request)
            case Fault.ERROR_BEFORE:
                return self.server_error()
            case Fault.HTML_FORBIDDEN:
                return html_reply("403 Forbidden", 403)
            case Fault.RATE_LIMIT:
                return self.too_many_requests(planned.seconds)
            case Fault.NOT_FOUND:
                return self.no_such_order()
            case Fault.LATE:
                if isinstance(route, SignedRoute):
                    self.faults.late_requests.start(self._run_late(planned.seconds, request, body, action))
                return self.server_error()
            case Fault.HANG_BEFORE:
                await planned.hang()
        response = await _run_action(action)
        match planned.fault:
            case Fault.DROP_AFTER:
                return _drop_connection(request)
            case Fault.ERROR_AFTER:
                return self.server_error()
            case Fault.HTML_AFTER:
                return html_reply("Down for maintenance", 200)
            case Fault.HANG_AFTER:
                await planned.hang()
        return response

    async def _run_late(self, seconds: float, request: web.Request, body: bytes, action: Action) -> None:
        await asyncio.sleep(seconds)
        with suppress(Refusal):
            self.check_late_request(request, body)
            await action()


async def _run_action(action: Action) -> web.Response:
    try:
        return await action()
    except Refusal as refusal:
        return refusal.response


def _drop_connection(request: web.Request) -> web.Response:
    """Close the connection without a reply.

    aiohttp still needs a response object, which it discards when it finds the connection closed.
    """
    if request.transport:
        request.transport.close()
    return web.Response()
