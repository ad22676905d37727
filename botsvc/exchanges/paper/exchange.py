"""The paper-trading adapter's entry point."""

from weakref import WeakValueDictionary

from botsvc.common.clock import Clock
from botsvc.common.timings import Timings
from botsvc.domain.markets import MarketKind
from botsvc.exchanges.paper import TITLE
from botsvc.exchanges.paper.account_state import AccountState
from botsvc.exchanges.paper.futures_matching import FuturesMatchingEngine
from botsvc.exchanges.paper.sessions import FuturesSession, PaperSession
from botsvc.exchanges.paper.spot_matching import SpotMatchingEngine
from botsvc.exchanges.paper.store import PaperStore
from botsvc.exchanges.paper.venues import PerpetualProxyVenue, ProxyVenue
from botsvc.exchanges.ports import Credentials, Exchange, Profile, Session

_VENUES = {MarketKind.SPOT: ProxyVenue, MarketKind.PERPETUAL: PerpetualProxyVenue}


class Paper:
    """A simulated exchange that offers the spot and perpetual markets of the `followed` exchange."""

    profile = Profile("paper", TITLE, "nowhere: it needs none", is_paper=True)

    def __init__(self, followed: Exchange, store: PaperStore, clock: Clock, timings: Timings) -> None:
        self._store = store
        self._clock = clock
        self._timings = timings
        self.server_clock = followed.server_clock
        # An account stays in memory for as long as one of its sessions does.
        self._account_states: WeakValueDictionary[str, AccountState] = WeakValueDictionary()
        self.venues = {
            kind: venue(followed.venues[kind], timings) for kind, venue in _VENUES.items() if kind in followed.venues
        }

    def sessions(self, credentials: Credentials) -> dict[MarketKind, Session]:
        state = self._account_states.setdefault(credentials.key, AccountState(self._store, credentials))
        return {
            kind: PaperSession(SpotMatchingEngine, state, venue, self._clock, self._timings)
            if kind is MarketKind.SPOT
            else FuturesSession(FuturesMatchingEngine, state, venue, self._clock, self._timings)
            for kind, venue in self.venues.items()
        }

    async def close(self) -> None:
        """Wait for account changes in progress. The followed exchange stays open, for its owner to close."""
        for state in list(self._account_states.values()):
            await state.wait_until_idle()
