"""Puts paper trading together, on the spot and perpetual markets of the exchange that it follows."""

from weakref import WeakValueDictionary

from botsvc.clock import Clock
from botsvc.domain.markets import MarketKind
from botsvc.exchanges.paper import TITLE
from botsvc.exchanges.paper.futures_desk import FuturesDesk
from botsvc.exchanges.paper.keeper import Keeper
from botsvc.exchanges.paper.sessions import FuturesSession, PaperSession
from botsvc.exchanges.paper.spot_desk import SpotDesk
from botsvc.exchanges.paper.store import PaperStore
from botsvc.exchanges.paper.venues import PaperVenue, PerpetualVenue
from botsvc.exchanges.ports import Credentials, Exchange, Profile, Session
from botsvc.pace import Pace

_VENUES = {MarketKind.SPOT: PaperVenue, MarketKind.PERPETUAL: PerpetualVenue}


class Paper:
    profile = Profile("paper", TITLE, "nowhere: it needs none", is_paper=True)

    def __init__(self, followed: Exchange, store: PaperStore, clock: Clock, pace: Pace) -> None:
        self._store = store
        self._clock = clock
        self._pace = pace
        self.server_clock = followed.server_clock
        # An account stays in memory for as long as a session of it does.
        self._keepers: WeakValueDictionary[str, Keeper] = WeakValueDictionary()
        self.venues = {
            kind: venue(followed.venues[kind], pace) for kind, venue in _VENUES.items() if kind in followed.venues
        }

    def sessions(self, credentials: Credentials) -> dict[MarketKind, Session]:
        keeper = self._keepers.setdefault(credentials.key, Keeper(self._store, credentials))
        return {
            kind: PaperSession(SpotDesk, keeper, venue, self._clock, self._pace)
            if kind is MarketKind.SPOT
            else FuturesSession(FuturesDesk, keeper, venue, self._clock, self._pace)
            for kind, venue in self.venues.items()
        }

    async def close(self) -> None:
        """The followed exchange is left open: it belongs to whoever made it."""
        for keeper in list(self._keepers.values()):
            await keeper.finish()
