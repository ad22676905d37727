"""The entry point of the Coinstore adapter."""

from botsvc.common.clock import Clock
from botsvc.common.throttle import Throttle
from botsvc.common.timings import Timings
from botsvc.config import Settings
from botsvc.domain.markets import MarketKind
from botsvc.exchanges.coinstore.limits import LIMITS
from botsvc.exchanges.coinstore.rest import TITLE, Rest
from botsvc.exchanges.coinstore.session import SpotSession
from botsvc.exchanges.coinstore.venue import SpotVenue
from botsvc.exchanges.ports import Credentials, KeyGuide, Profile, Session, Venue
from botsvc.exchanges.server_clock import ServerClock


class Coinstore:
    """The `Exchange` port for Coinstore: builds its venue and sessions, which all share one throttle."""

    profile = Profile(
        "coinstore",
        TITLE,
        "your Coinstore user center, under API management",
        key_guide=KeyGuide(
            binding="Bind it to this server's IP address. A key takes up to five addresses.",
            last_steps=("Copy the API Key and the Secret Key.",),
        ),
    )

    def __init__(self, settings: Settings, clock: Clock, timings: Timings) -> None:
        self._url = settings.coinstore_api_url
        self._timings = timings
        self._throttle = Throttle(LIMITS, timings.rate_window_share, timings.replicas)
        self.server_clock = ServerClock(clock, lambda: self._spot.markets(0))
        self._rest = self._new_rest(None)
        self._spot: SpotVenue = SpotVenue(self._rest, settings.coinstore_stream_url, self.server_clock, timings)
        self.venues: dict[MarketKind, Venue] = {MarketKind.SPOT: self._spot}

    def sessions(self, credentials: Credentials) -> dict[MarketKind, Session]:
        rest = self._new_rest(credentials)
        return {MarketKind.SPOT: SpotSession(credentials, rest, self._spot, self.server_clock, self._timings)}

    async def close(self) -> None:
        await self._rest.close()

    def _new_rest(self, credentials: Credentials | None) -> Rest:
        return Rest(self._url, self._throttle, self.server_clock, self._timings, credentials)
