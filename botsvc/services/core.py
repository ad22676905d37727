"""What every service is built from."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from botsvc.clock import Clock
from botsvc.config import Settings
from botsvc.domain.errors import listed
from botsvc.domain.markets import MarketKind, NotListed
from botsvc.domain.people import Account, AccountLabel
from botsvc.exchanges.ports import Exchange, Follows, Venue
from botsvc.pace import Pace
from botsvc.services.duties import Duties
from botsvc.storage.database import Database
from botsvc.vault import Vault


@dataclass(frozen=True)
class Core:
    settings: Settings
    db: Database
    vault: Vault
    exchanges: Mapping[str, Exchange]
    clock: Clock
    pace: Pace
    duties: Duties

    def label(self, account: Account) -> AccountLabel:
        return AccountLabel(account.name, self.exchanges[account.exchange].profile.title)

    def venue(self, account: Account, kind: MarketKind) -> Venue:
        exchange = self.exchanges[account.exchange]
        if kind not in exchange.venues:
            raise not_traded(exchange.profile.title, kind, exchange.venues)
        return exchange.venues[kind]


def not_traded(title: str, kind: MarketKind, traded: Iterable[MarketKind]) -> NotListed:
    others = listed([each.markets for each in traded], "and")
    return NotListed(f"I cannot trade {kind.markets} on {title}, only {others}.", "", ())


def real(venue: Venue) -> Venue:
    return venue.followed if isinstance(venue, Follows) else venue
