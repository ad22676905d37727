"""Cobidex's list of contracts, cached."""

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
    def __init__(self, rest: FuturesRest) -> None:
        self._rest = rest
        self.catalogue = Cached(self._fetch, old_will_do=True)

    async def of(self, pair: Pair) -> parse.Contract:
        contract = (await self.catalogue.get(RULES_MAX_AGE)).by_pair.get(pair)
        if contract is None:
            raise Rejected(f"{TITLE} no longer lists {pair.symbol}.")
        return contract

    async def by_name(self, needed: Collection[str] = ()) -> dict[str, parse.Contract]:
        known = (await self.catalogue.get(RULES_MAX_AGE)).by_name
        return known if known.keys() >= set(needed) else (await self.catalogue.get(NEW_MARKET_MAX_AGE)).by_name

    async def _fetch(self) -> parse.Catalogue:
        with wire.parsing_reply(TITLE):
            return parse.catalogue(await self._rest.get("contracts", Priority.LOOKUP))
