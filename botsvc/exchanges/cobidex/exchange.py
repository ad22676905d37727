"""The entry point of the Cobidex adapter."""

import re
from datetime import timedelta, timezone

from botsvc.common.clock import Clock
from botsvc.common.throttle import Priority
from botsvc.common.timings import Timings
from botsvc.config import Settings
from botsvc.domain.markets import MarketKind
from botsvc.exchanges import wire
from botsvc.exchanges.cobidex.futures.rest import FuturesRest
from botsvc.exchanges.cobidex.futures.session import FuturesSession
from botsvc.exchanges.cobidex.futures.venue import FuturesVenue
from botsvc.exchanges.cobidex.rest import TITLE, new_transport
from botsvc.exchanges.cobidex.spot.rest import SpotRest
from botsvc.exchanges.cobidex.spot.session import SpotSession
from botsvc.exchanges.cobidex.spot.venue import SpotVenue
from botsvc.exchanges.errors import ExchangeError
from botsvc.exchanges.ports import Credentials, KeyGuide, Profile, Session, Venue
from botsvc.exchanges.server_clock import ServerClock


class Cobidex:
    """The `Exchange` port for Cobidex: builds its spot and futures venues and sessions."""

    profile = Profile(
        "cobidex",
        TITLE,
        "your dashboard on the Cobidex website, under API management",
        key_guide=KeyGuide(
            last_steps=("If it asks for a passphrase, choose any. I need only the API Key and the Secret Key.",),
        ),
    )

    def __init__(self, settings: Settings, clock: Clock, timings: Timings) -> None:
        self._settings = settings
        self._timings = timings
        self.server_clock = ServerClock(clock, self._sync_clock)
        spot_rest, self._futures_rest = self._connect(None)
        self._spot = SpotVenue(spot_rest, settings.cobidex_stream_url, self.server_clock)
        self._futures = FuturesVenue(self._futures_rest)
        self.venues: dict[MarketKind, Venue] = {MarketKind.SPOT: self._spot, MarketKind.PERPETUAL: self._futures}

    def sessions(self, credentials: Credentials) -> dict[MarketKind, Session]:
        spot, futures = self._connect(credentials)
        return {
            MarketKind.SPOT: SpotSession(spot, self._spot, self.server_clock, self._fetch_timezone, self._timings),
            MarketKind.PERPETUAL: FuturesSession(futures, self._futures.contracts, self.server_clock),
        }

    async def close(self) -> None:
        await self._futures_rest.close()

    def _connect(self, credentials: Credentials | None) -> tuple[SpotRest, FuturesRest]:
        """Return a spot and a futures client that share one transport, and so its rate limits."""
        settings, clock = self._settings, self.server_clock
        transport = new_transport(clock, self._timings, is_keyless=credentials is None)
        return (
            SpotRest(settings.cobidex_spot_url, transport, clock, credentials),
            FuturesRest(settings.cobidex_futures_url, transport, clock, credentials),
        )

    async def _sync_clock(self) -> None:
        """Set the server clock from the futures API, which has the only time route.

        Spot must work while futures are down, so fall back to a spot request: its Date header is accurate enough for
        spot.
        """
        try:
            with wire.parsing_reply(TITLE):
                data = await self._futures_rest.get("time", Priority.LOOKUP)
                self.server_clock.set(wire.moment(data["serverTime"]))
        except ExchangeError:
            await self._spot.markets(0)

    async def _fetch_timezone(self) -> timezone | None:
        """Fetch the time zone of the dates that Cobidex writes as text, or None if it cannot be determined."""
        try:
            with wire.parsing_reply(TITLE):
                name = (await self._futures_rest.get("time", Priority.LOOKUP))["timezone"].upper()
                if offset := re.fullmatch(r"(?:GMT|UTC)([+-])(\d\d?):?(\d\d)?", name):
                    sign, hours, minutes = offset.groups("0")
                    return timezone(timedelta(hours=int(sign + hours), minutes=int(sign + minutes)))
        except ExchangeError:
            return None
        return timezone(timedelta(hours=8)) if name.startswith(("CHINA", "CHINESE")) else None
