"""Puts Coinstore together, around the one throttle that all its keys share."""

from botsvc.clock import Clock
from botsvc.config import Settings
from botsvc.domain.markets import MarketKind
from botsvc.exchanges.coinstore.limits import LIMITS
from botsvc.exchanges.coinstore.rest import TITLE, Rest
from botsvc.exchanges.coinstore.session import SpotSession
from botsvc.exchanges.coinstore.venue import SpotVenue
from botsvc.exchanges.ports import Credentials, Profile, Session, Venue
from botsvc.exchanges.server_clock import ServerClock
from botsvc.pace import Pace
from botsvc.throttle import Throttle


class Coinstore:
    profile = Profile("coinstore", TITLE, "your Coinstore user center, under API management")

    def __init__(self, settings: Settings, clock: Clock, pace: Pace) -> None:
        self._url = settings.coinstore_api_url
        self._pace = pace
        self._throttle = Throttle(LIMITS, pace.rate_window_share, pace.replicas)
        self.server_clock = ServerClock(clock, lambda: self._spot.markets(0))
        self._rest = self._new_rest(None)
        self._spot: SpotVenue = SpotVenue(self._rest, settings.coinstore_stream_url, self.server_clock, pace)
        self.venues: dict[MarketKind, Venue] = {MarketKind.SPOT: self._spot}

    def sessions(self, credentials: Credentials) -> dict[MarketKind, Session]:
        rest = self._new_rest(credentials)
        return {MarketKind.SPOT: SpotSession(credentials, rest, self._spot, self.server_clock, self._pace)}

    async def close(self) -> None:
        await self._rest.close()

    def _new_rest(self, credentials: Credentials | None) -> Rest:
        return Rest(self._url, self._throttle, self.server_clock, self._pace, credentials)
