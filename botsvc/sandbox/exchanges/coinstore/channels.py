"""Parses and describes the channel names of Coinstore's stream."""

from dataclasses import dataclass

from botsvc.sandbox.exchanges.coinstore.market_data import DEFAULT_DEPTH, DEPTHS
from botsvc.sandbox.exchanges.coinstore.markets import LISTINGS, Listing
from botsvc.sandbox.exchanges.coinstore.periods import INTERVALS
from botsvc.sandbox.exchanges.wire import Json

PRIVATE_TOPICS = ("order", "account")
# A channel names its market by id or by lower-case symbol, never by upper-case symbol.
MARKETS = {name: listing for listing in LISTINGS.values() for name in (str(listing.id), listing.symbol.lower())}
OPTIONS = {"ticker": ("",), "trade": ("",), "depth": DEPTHS, "kline": INTERVALS}


@dataclass(frozen=True)
class Channel:
    """A stream channel: a topic, a market, and an option such as the depth or the candle interval."""

    topic: str
    # None for the channels that cover every market.
    listing: Listing | None = None
    option: str = ""

    @property
    def private(self) -> bool:
        return self.topic in PRIVATE_TOPICS

    def described(self) -> Json:
        market = str(self.listing.id) if self.listing else "!"
        return {
            "name": "@".join(filter(None, (market, self.topic, self.option))),
            "type": {"name": self.topic, "auth": "PRI" if self.private else "PUB"},
            "instrumentId": market,
        }


def parse_channel(name: object) -> Channel | None:
    """Parse `market@topic[@option]`, where the market "!" means all markets. Return None if it is invalid."""
    market, _, rest = str(name).partition("@")
    topic, _, option = rest.partition("@")
    if market == "!":
        return Channel(topic) if rest in ("ticker", *PRIVATE_TOPICS) else None
    if topic == "depth":
        option = option or DEFAULT_DEPTH
    return Channel(topic, MARKETS[market], option) if market in MARKETS and option in OPTIONS.get(topic, ()) else None
