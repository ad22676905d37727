"""One key's order and balance pushes."""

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
    """A push is explained by one about an order in that asset, a little before it or after it."""

    grace: float
    last: dict[str, tuple[object, object]] = field(default_factory=dict)
    ordered_at: dict[str, float] = field(default_factory=dict)
    doubted_at: dict[str, float] = field(default_factory=dict)

    def take(self, frame: Frame) -> None:
        asset, funds = str(frame.get("currency")).upper(), (frame.get("available"), frame.get("frozen"))
        now = time.monotonic()
        if funds != self.last.get(asset) and now - self.ordered_at.get(asset, -math.inf) > self.grace:
            self.doubted_at.setdefault(asset, now)
        self.last[asset] = funds

    def explain(self, *assets: str) -> None:
        for asset in assets:
            self.ordered_at[asset] = time.monotonic()
            self.doubted_at.pop(asset, None)

    def any_unexplained(self) -> bool:
        return time.monotonic() - min(self.doubted_at.values(), default=math.inf) > self.grace


class PrivateStream:
    def __init__(
        self,
        credentials: Credentials,
        venue: SpotVenue,
        server_clock: ServerClock,
        timings: Timings,
        stamps: OrderTimestamps,
        fills: FillCache,
    ) -> None:
        self._credentials = credentials
        self._venue = venue
        self._server_clock = server_clock
        self._timings = timings
        self._stamps = stamps
        self._fills = fills
        # When it last subscribed or pushed an order, and by when it must next.
        self._heard_at = -math.inf
        self._owed_by = math.inf

    def expect_push(self, sent_at: float) -> None:
        """An order that was sent then has been accepted, so a server that stays silent about it is dead."""
        if self._heard_at < sent_at:
            self._owed_by = min(self._owed_by, time.monotonic() + self._timings.request_timeout_seconds)

    async def items(self) -> AsyncGenerator[Subscribed | OrderReport | Hint]:
        await self._server_clock.learn()
        catalogues, timings = self._venue.catalogue, self._timings
        async with connect(self._venue.stream_url, await catalogues.get(RULES_MAX_AGE), timings) as connection:
            await self._subscribe(connection)
            yield Subscribed()
            balances = _BalancePushes(timings.eager_seconds)
            while True:
                frame = await connection.receive(timings.eager_seconds)
                if frame.get("T") == "order":
                    self._heard()
                    listing = (await catalogues.get(RULES_MAX_AGE)).named(frame.get("symbol"))
                    yield self._item(frame, listing) if listing else Hint(None)
                    if listing:
                        balances.explain(listing.market.pair.base, listing.market.pair.quote)
                elif frame.get("T") == "account":
                    balances.take(frame)
                if connection.has_gap or balances.any_unexplained():
                    connection.has_gap = False
                    balances.doubted_at.clear()
                    yield Hint(None)
                if not frame and time.monotonic() > self._owed_by:
                    raise silent_server_error()

    async def _subscribe(self, connection: Connection) -> None:
        millis = to_millis(self._server_clock.now())
        proof = signature(self._credentials.secret, millis, str(millis))
        auth = {"token": self._credentials.key, "type": "apikey", "expires": str(millis), "signature": proof}
        if not await connection.request("LOGIN", ["trade"], auth=auth):
            raise Rejected(f"{TITLE}'s stream refused the login.")
        if not await connection.request("SUB", ["!@order", "!@account"]):
            raise Rejected(f"{TITLE}'s stream refused to send orders and balances.")
        # A poll follows every subscription, and covers what was lost before it.
        connection.has_gap = False
        self._heard()

    def _heard(self) -> None:
        self._heard_at, self._owed_by = time.monotonic(), math.inf

    def _item(self, frame: Frame, listing: parse.Listing) -> OrderReport | Hint:
        try:
            report = parse.pushed_order(frame, listing.market.pair)
            if fill := parse.pushed_fill(frame, report):
                self._fills.record(fill)
        except wire.MALFORMED:
            return Hint(None)
        if parse.buys_by_value(report):
            report = replace(report, spend=self._stamps.spend_of(report.client_id))
        # A push has no timestamp to tell whose the order is, nor the amount that a market buy was to spend.
        if report.client_id is None or (parse.buys_by_value(report) and report.spend is None):
            return Hint(report.exchange_id)
        return self._fills.with_fees(replace(report, fee_percent=listing.fee_percent))
