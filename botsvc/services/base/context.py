"""What every service is built from."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from botsvc.common.clock import Clock
from botsvc.common.timings import Timings
from botsvc.common.vault import Vault
from botsvc.config import Settings
from botsvc.domain.accounts import Account, AccountLabel
from botsvc.domain.errors import listed
from botsvc.domain.markets import MarketKind, NotListed
from botsvc.exchanges.ports import Exchange, PaperVenue, Venue
from botsvc.services.base.shards import ShardManager
from botsvc.storage.db.database import Database


@dataclass(frozen=True)
class ServiceContext:
    settings: Settings
    db: Database
    vault: Vault
    exchanges: Mapping[str, Exchange]
    clock: Clock
    timings: Timings
    shards: ShardManager

    def label(self, account: Account) -> AccountLabel:
        return AccountLabel(account.name, self.exchanges[account.exchange].profile.title)

    def venue(self, account: Account, kind: MarketKind) -> Venue:
        exchange = self.exchanges[account.exchange]
        if kind not in exchange.venues:
            raise market_kind_not_supported(exchange.profile.title, kind, exchange.venues)
        return exchange.venues[kind]


def market_kind_not_supported(title: str, kind: MarketKind, traded: Iterable[MarketKind]) -> NotListed:
    others = listed([each.markets for each in traded], "and")
    return NotListed(f"I cannot trade {kind.markets} on {title}, only {others}.", "", ())


def underlying_venue(venue: Venue) -> Venue:
    return venue.followed if isinstance(venue, PaperVenue) else venue
