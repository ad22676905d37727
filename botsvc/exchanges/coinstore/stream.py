"""Streams one Coinstore key's order and balance updates."""

import math
import time
from collections.abc import AsyncGenerator
from dataclasses import dataclass, field, replace

from botsvc.common.clock import to_millis
from botsvc.common.timings import Timings
from botsvc.domain.orders import OrderReport
from botsvc.exchanges import wire
from botsvc.exchanges.cache import RULES_MAX_AGE
from botsvc.exchanges.coinstore import parse
from botsvc.exchanges.coinstore.connection import Connection, Frame, connect, silent_server_error
from botsvc.exchanges.coinstore.fills import FillCache
from botsvc.exchanges.coinstore.rest import TITLE, signature
from botsvc.exchanges.coinstore.timestamps import OrderTimestamps
from botsvc.exchanges.coinstore.venue import SpotVenue
from botsvc.exchanges.errors import Rejected
from botsvc.exchanges.ports import Credentials, Hint, Subscribed
from botsvc.exchanges.server_clock import ServerClock


@dataclass
class _BalancePushes:
    """Detects balance changes that no order update explains.

    A change is explained by an update of an order in that asset, up to `grace` seconds before or after it.
    """

    grace: float
    last: dict[str, tuple[object, object]] = field(default_factory=dict)
    order_update_at: dict[str, float] = field(default_factory=dict)
    unexplained_since: dict[str, float] = field(default_factory=dict)

    def record(self, frame: Frame) -> None:
        asset, funds = str(frame.get("currency")).upper(), (frame.get("available"), frame.get("frozen"))
        now = time.monotonic()
        if funds != self.last.get(asset) and now - self.order_update_at.get(asset, -math.inf) > self.grace:
            self.unexplained_since.setdefault(asset, now)
        self.last[asset] = funds

    def explain(self, *assets: str) -> None:
        for asset in assets:
            self.order_update_at[asset] = time.monotonic()
            self.unexplained_since.pop(asset, None)

    def any_unexplained(self) -> bool:
        return time.monotonic() - min(self.unexplained_since.values(), default=math.inf) > self.grace


class PrivateStream:
    """One key's private stream, which yields order reports and hints to poll."""

    def __init__(
        self,
        credentials: Credentials,
        venue: SpotVenue,
        server_clock: ServerClock,
        timings: Timings,
        timestamps: OrderTimestamps,
        fills: FillCache,
    ) -> None:
        self._credentials = credentials
        self._venue = venue
        self._server_clock = server_clock
        self._timings = timings
        self._timestamps = timestamps
        self._fills = fills
        # When the stream last subscribed or pushed an order update, and by when it must push the next one.
        self._alive_at = -math.inf
        self._push_deadline = math.inf

    def expect_push(self, sent_at: float) -> None:
        """Require an order update soon, because an order sent at `sent_at` (monotonic) has been accepted.

        A server that stays silent about the order is treated as dead.
        """
        if self._alive_at < sent_at:
            self._push_deadline = min(self._push_deadline, time.monotonic() + self._timings.request_timeout_seconds)

    async def items(self) -> AsyncGenerator[Subscribed | OrderReport | Hint]:
        """Connect, log in, and yield items until the connection fails.

        A lost frame or an unexplained balance change yields a hint to poll.
        """
        await self._server_clock.learn()
        catalogues, timings = self._venue.catalogue, self._timings
        async with connect(self._venue.stream_url, await catalogues.get(RULES_MAX_AGE), timings) as connection:
            await self._subscribe(connection)
            yield Subscribed()
            balances = _BalancePushes(timings.eager_seconds)
            while True:
                frame = await connection.receive(timings.eager_seconds)
                if frame.get("T") == "order":
                    self._mark_alive()
                    listing = (await catalogues.get(RULES_MAX_AGE)).named(frame.get("symbol"))
                    yield self._item(frame, listing) if listing else Hint(None)
                    if listing:
                        balances.explain(listing.market.pair.base, listing.market.pair.quote)
                elif frame.get("T") == "account":
                    balances.record(frame)
                if connection.has_gap or balances.any_unexplained():
                    connection.has_gap = False
                    balances.unexplained_since.clear()
                    yield Hint(None)
                if not frame and time.monotonic() > self._push_deadline:
                    raise silent_server_error()

    async def _subscribe(self, connection: Connection) -> None:
        millis = to_millis(self._server_clock.now())
        digest = signature(self._credentials.secret, millis, str(millis))
        auth = {"token": self._credentials.key, "type": "apikey", "expires": str(millis), "signature": digest}
        if not await connection.request("LOGIN", ["trade"], auth=auth):
            raise Rejected(f"{TITLE}'s stream refused the login.")
        if not await connection.request("SUB", ["!@order", "!@account"]):
            raise Rejected(f"{TITLE}'s stream refused to send orders and balances.")
        # A poll follows every subscription, and covers what was lost before it.
        connection.has_gap = False
        self._mark_alive()

    def _mark_alive(self) -> None:
        self._alive_at, self._push_deadline = time.monotonic(), math.inf

    def _item(self, frame: Frame, listing: parse.Listing) -> OrderReport | Hint:
        """Convert an order frame to a report, or to a hint if it is incomplete or unreadable."""
        try:
            report = parse.pushed_order(frame, listing.market.pair)
            if fill := parse.pushed_fill(frame, report):
                self._fills.record(fill)
        except wire.MALFORMED:
            return Hint(None)
        if parse.buys_by_value(report):
            report = replace(report, spend=self._timestamps.spend_of(report.client_id))
        # A push has neither the timestamp that identifies our orders nor the amount that a market buy was to spend.
        if report.client_id is None or (parse.buys_by_value(report) and report.spend is None):
            return Hint(report.exchange_id)
        return self._fills.with_fees(replace(report, fee_percent=listing.fee_percent))
