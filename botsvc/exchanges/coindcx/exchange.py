"""The entry point of the CoinDCX adapter."""

from botsvc.common.clock import Clock
from botsvc.common.timings import Timings
from botsvc.config import Settings
from botsvc.domain.markets import MarketKind
from botsvc.exchanges.coindcx.futures.session import FuturesSession
from botsvc.exchanges.coindcx.futures.venue import FuturesVenue
from botsvc.exchanges.coindcx.margin.session import MarginSession
from botsvc.exchanges.coindcx.margin.venue import MarginVenue
from botsvc.exchanges.coindcx.rest import TITLE, Rest
from botsvc.exchanges.coindcx.spot.session import SpotSession
from botsvc.exchanges.coindcx.spot.venue import SpotVenue
from botsvc.exchanges.ports import Credentials, KeyGuide, Profile, Session, Venue
from botsvc.exchanges.server_clock import ServerClock


class CoinDcx:
    """The `Exchange` port for CoinDCX: builds its spot, futures and margin venues and sessions."""

    profile = Profile(
        "coindcx",
        TITLE,
        "your CoinDCX profile, under API dashboard, with “Create API key”",
        key_guide=KeyGuide(
            rights="Give it any label. There are no rights to choose: all CoinDCX keys have the same ones.",
            binding="Tick “Bind IP Address to API key”, and use this server's address, not your own device's.",
            last_steps=("Enter the codes from your email and SMS. Then copy the key and the secret from the screen.",),
            can_choose_rights=False,
        ),
    )

    def __init__(self, settings: Settings, clock: Clock, timings: Timings) -> None:
        self._settings = settings
        self._timings = timings
        self.server_clock = ServerClock(clock, lambda: self._spot.markets(0))
        self._rest = self._new_rest(is_keyless=True)
        self._spot: SpotVenue = SpotVenue(self._rest, settings, self.server_clock)
        self._futures = FuturesVenue(self._rest, settings, self.server_clock, self._spot)
        self.venues: dict[MarketKind, Venue] = {
            MarketKind.SPOT: self._spot,
            MarketKind.PERPETUAL: self._futures,
            MarketKind.MARGIN: MarginVenue(self._spot),
        }

    def sessions(self, credentials: Credentials) -> dict[MarketKind, Session]:
        rest, clock, settings = self._new_rest(is_keyless=False), self.server_clock, self._settings
        spot = SpotSession(credentials, rest, self._spot, clock, settings.coindcx_spot_stream_url)
        futures = FuturesSession(credentials, rest, self._futures, clock, settings.coindcx_futures_stream_url)
        margin = MarginSession(credentials, rest, self._spot, clock, spot.balances)
        return {MarketKind.SPOT: spot, MarketKind.PERPETUAL: futures, MarketKind.MARGIN: margin}

    async def close(self) -> None:
        await self._rest.close()

    def _new_rest(self, *, is_keyless: bool) -> Rest:
        return Rest(self._settings.coindcx_api_url, self.server_clock, self._timings, is_keyless=is_keyless)
