"""The dependencies that all services share."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from botsvc.common.clock import Clock
from botsvc.common.timings import Timings
from botsvc.common.vault import Vault
from botsvc.config import Settings
from botsvc.domain.accounts import Account, AccountLabel
from botsvc.domain.errors import listed
from botsvc.domain.markets import MarketKind, NotListed
from botsvc.exchanges.outbound_ip import OutboundIp
from botsvc.exchanges.ports import Exchange, PaperVenue, Venue
from botsvc.services.base.shards import ShardManager
from botsvc.storage.db.database import Database


@dataclass(frozen=True)
class ServiceContext:
    """The settings, database, exchanges and other shared objects that a service is constructed with."""

    settings: Settings
    db: Database
    vault: Vault
    exchanges: Mapping[str, Exchange]
    clock: Clock
    timings: Timings
    shards: ShardManager
    outbound_ip: OutboundIp

    def label(self, account: Account) -> AccountLabel:
        return AccountLabel(account.name, self.exchanges[account.exchange].profile.title)

    def venue(self, account: Account, kind: MarketKind) -> Venue:
        """Return the account's venue for a kind of market. Raise NotListed if its exchange has none."""
        exchange = self.exchanges[account.exchange]
        if kind not in exchange.venues:
            raise market_kind_not_supported(exchange.profile.title, kind, exchange.venues)
        return exchange.venues[kind]


def market_kind_not_supported(title: str, kind: MarketKind, supported: Iterable[MarketKind]) -> NotListed:
    """Build the refusal for a kind of market that cannot be traded on an exchange."""
    others = listed([each.markets for each in supported], "and")
    return NotListed(f"I cannot trade {kind.markets} on {title}, only {others}.", "", ())


def underlying_venue(venue: Venue) -> Venue:
    """Return the real venue whose prices a paper venue follows, or the venue itself if it is real."""
    return venue.followed if isinstance(venue, PaperVenue) else venue
