"""The exchanges that can be linked. A new one is one more line."""

from botsvc.clock import Clock
from botsvc.config import Settings
from botsvc.exchanges.bitdax.venue import BitdaxVenue
from botsvc.exchanges.coindcx.venue import CoinDcxVenue
from botsvc.exchanges.ports import Venue
from botsvc.pace import Pace


def open_venues(settings: Settings, clock: Clock, pace: Pace) -> dict[str, Venue]:
    venues: list[Venue] = [
        CoinDcxVenue(settings, clock, pace),
        BitdaxVenue(settings, clock, pace),
    ]
    return {venue.traits.name: venue for venue in venues}
