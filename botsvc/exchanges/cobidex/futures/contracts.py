"""Fetches and caches Cobidex's list of futures contracts."""

from collections.abc import Collection

from botsvc.common.throttle import Priority
from botsvc.domain.markets import Pair
from botsvc.exchanges import wire
from botsvc.exchanges.cache import NEW_MARKET_MAX_AGE, RULES_MAX_AGE, Cached
from botsvc.exchanges.cobidex.futures import parse
from botsvc.exchanges.cobidex.futures.rest import FuturesRest
from botsvc.exchanges.cobidex.rest import TITLE
from botsvc.exchanges.errors import Rejected


class Contracts:
    """The cached contract list, shared by the futures venue and all sessions."""

    def __init__(self, rest: FuturesRest) -> None:
        self._rest = rest
        self.catalogue = Cached(self._fetch, old_will_do=True)

    async def of(self, pair: Pair) -> parse.Contract:
        """Return a pair's contract, or raise Rejected if it is not listed."""
        contract = (await self.catalogue.get(RULES_MAX_AGE)).by_pair.get(pair)
        if contract is None:
            raise Rejected(f"{TITLE} no longer lists {pair.symbol}.")
        return contract

    async def by_name(self, needed: Collection[str] = ()) -> dict[str, parse.Contract]:
        """Return all contracts by name, refreshing the list if it lacks one of the `needed` names."""
        cached = (await self.catalogue.get(RULES_MAX_AGE)).by_name
        return cached if cached.keys() >= set(needed) else (await self.catalogue.get(NEW_MARKET_MAX_AGE)).by_name

    async def _fetch(self) -> parse.Catalogue:
        with wire.parsing_reply(TITLE):
            return parse.catalogue(await self._rest.get("contracts", Priority.LOOKUP))
