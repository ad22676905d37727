"""One paper account's trading in one kind of market: fetch the prices, then let a desk edit the account."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Collection, Sequence
from contextlib import asynccontextmanager
from decimal import Decimal
from typing import Generic, TypeVar

from botsvc.common.clock import Clock
from botsvc.common.timings import Timings
from botsvc.domain.intents import ExitType
from botsvc.domain.markets import Balance, Market, MarketKind, Pair
from botsvc.domain.orders import OrderReport
from botsvc.domain.plans import OrderPlan
from botsvc.domain.positions import AccountPositions, MarginSettings, Position
from botsvc.exchanges.errors import NoAnswer, NotSent, unsupported
from botsvc.exchanges.paper import TITLE
from botsvc.exchanges.paper.account import Account
from botsvc.exchanges.paper.account_state import AccountState
from botsvc.exchanges.paper.futures_matching import FuturesMatchingEngine
from botsvc.exchanges.paper.matching import MatchingEngine
from botsvc.exchanges.paper.prices import Prices
from botsvc.exchanges.paper.venues import ProxyVenue
from botsvc.exchanges.ports import Activity, Hint, OpenOrders, OrderRef, Subscribed

D = TypeVar("D", bound=MatchingEngine)
T = TypeVar("T")


class PaperSession(Generic[D]):
    def __init__(self, desk: type[D], keeper: AccountState, venue: ProxyVenue, clock: Clock, timings: Timings) -> None:
        self._desk = desk
        self._kind = desk.kind
        self._keeper = keeper
        self._venue = venue
        self._clock = clock
        self._timings = timings

    async def balances(self) -> list[Balance]:
        return (await self._poll()).balances()

    async def place(self, plan: OrderPlan, client_id: str, max_wait: float) -> OrderReport:
        market, prices = await self._terms_of_trade(plan.pair, max_wait)
        return await self._edit(prices, lambda desk: desk.place(plan, client_id, market).report())

    async def cancel(self, order: OrderRef) -> None:
        """Waits for no price, so it works while the followed exchange is down."""
        await self._edit(Prices(), lambda desk: desk.cancel(desk.find_open(order.exchange_id, order.client_id)))

    async def amend(self, order: OrderRef, price: Decimal, quantity: Decimal) -> None:
        market, prices = await self._terms_of_trade(order.pair, self._timings.request_timeout_seconds)
        await self._edit(
            prices, lambda desk: desk.amend(desk.find_open(order.exchange_id, order.client_id), price, quantity, market)
        )

    async def read_orders(self, orders: Sequence[OrderRef]) -> list[OrderReport]:
        desk = await self._poll()
        return [found.report() for order in orders if (found := desk.find(order.exchange_id, order.client_id))]

    async def open_orders(self, pairs: Collection[Pair]) -> OpenOrders:
        return OpenOrders([order.report() for order in (await self._poll()).account.open_orders(self._kind)])

    async def activity(self, cursor: str | None) -> Activity:
        account = (await self._poll()).account
        if cursor is None:
            return Activity([], str(account.revision))
        # An account that replaced one whose key was lost is handed that one's cursor.
        since = int(cursor) if cursor.isdecimal() and int(cursor) <= account.revision else 0
        # A cursor comes back only after it was stored, along with the reports before it.
        self._keeper.delivered[self._kind] = since
        return Activity([order.report() for order in account.changed_since(since, self._kind)], str(account.revision))

    async def stream(self) -> AsyncGenerator[Subscribed | OrderReport | Hint]:
        """Asks for no price while nothing is open."""
        account = await self._keeper.read()
        yield Subscribed()
        while True:
            told, account = account.revision, (await self._poll()).account
            for order in account.changed_since(told, self._kind):
                yield order.report()
            is_idle = not account.open_orders(self._kind) and not self._marked(account)
            await self._keeper.wait_for_change(account, None if is_idle else self._timings.eager_seconds)

    async def close(self) -> None:
        await self._keeper.wait_until_idle()

    def _marked(self, account: Account) -> list[Pair]:
        return [held.pair for held in account.holdings.values() if held.pair.kind is self._kind]

    async def _poll(self) -> D:
        """Brings the account up to the market. The desk that it returns is only for reading."""
        account = await self._keeper.read()
        resting = {order.pair for order in account.open_orders(self._kind)}
        return await self._match(await self._venue.price_cache.read(watched=resting, marked=self._marked(account)))

    async def _match(self, prices: Prices) -> D:
        def match(account: Account) -> D:
            desk = self._desk(account, prices, self._clock())
            desk.match()
            return desk

        return await self._keeper.change(match)

    async def _edit(self, prices: Prices, edit: Callable[[D], T]) -> T:
        """What the market has done comes first, and stands even if the edit is refused."""
        await self._match(prices)
        return await self._keeper.change(lambda account: edit(self._desk(account, prices, self._clock())))

    async def _terms_of_trade(self, pair: Pair, max_wait: float) -> tuple[Market, Prices]:
        async with _before_any_change(max_wait):
            market = await self._venue.market(pair)
            return market, await self._venue.price_cache.read(
                trading=[pair], marked=self._marked(await self._keeper.read())
            )


class FuturesSession(PaperSession[FuturesMatchingEngine]):
    async def exposure(self) -> AccountPositions:
        return (await self._poll()).exposure()

    async def prepare(self, pair: Pair, terms: MarginSettings) -> None:
        market, prices = await self._terms_of_trade(pair, self._timings.request_timeout_seconds)
        await self._edit(prices, lambda desk: desk.prepare(market, terms))

    async def change_margin(self, position: Position, amount: Decimal, max_wait: float) -> None:
        await self._edit(await self._marks(max_wait), lambda desk: desk.change_margin(position, amount))

    async def set_exit(self, position: Position, exit_: ExitType, price: Decimal) -> None:
        raise unsupported(TITLE, "hold a stop")

    async def transfer(self, asset: str, amount: Decimal, to: MarketKind, max_wait: float) -> None:
        await self._edit(await self._marks(max_wait), lambda desk: desk.transfer(asset, amount, to))

    async def _marks(self, max_wait: float) -> Prices:
        async with _before_any_change(max_wait):
            return await self._venue.price_cache.read(marked=self._marked(await self._keeper.read()))


@asynccontextmanager
async def _before_any_change(max_wait: float) -> AsyncIterator[None]:
    """However the followed exchange fails, the paper account was certainly not touched."""
    try:
        async with asyncio.timeout(max_wait):
            yield
    except TimeoutError:
        raise NotSent(f"{TITLE} got no prices in time.") from None
    except NoAnswer as error:
        raise NotSent(f"{TITLE} could not get the market's rules. {error}") from None
