"""An account as its exchange sees it, past the adapter: a simulator's books, or a paper account's document."""

import asyncio
import json
import uuid
from dataclasses import replace
from decimal import Decimal

from botsvc.domain.intents import MarginMode
from botsvc.domain.markets import MarketKind, Pair, Side
from botsvc.domain.orders import OrderType
from botsvc.domain.plans import Financing, OrderPlan
from botsvc.domain.positions import MarginSettings
from botsvc.exchanges.paper.account import decode, encode, new_account


class SimBackstage:
    def __init__(self, sim, account):
        self._sim, self._account = sim, account

    def orders(self):
        return self._account.orders

    def perp_orders(self):
        return self._sim.perps.orders(self._account)

    def positions(self):
        return self._sim.perps.positions(self._account)

    def free_margin(self):
        return self._sim.perps.free(self._account)

    async def set_price(self, symbol, mid):
        self._sim.set_price(symbol, mid)

    async def buy(self, symbol, quantity):
        return self._sim.place_elsewhere(self._account, symbol, "buy", quantity)

    async def fund(self, amount):
        self._sim.perps.fund(self._account, amount)

    async def open(self, symbol, side, quantity, **terms):
        return self._sim.perps.open_elsewhere(self._account, symbol, side, quantity, **terms)

    async def close(self, position, quantity=None):
        self._sim.perps.close_elsewhere(position, quantity)


class DictStore:
    def __init__(self):
        self.documents = {}
        self.saves = 0

    async def load(self, key):
        await asyncio.sleep(0)
        return self.documents.get(key)

    async def save(self, key, state, replacing):
        await asyncio.sleep(0)
        if self.documents.get(key) != replacing:
            return False
        self.documents[key] = state
        self.saves += 1
        return True


class PaperBackstage:
    """Reads only what was saved, and acts through sessions of its own."""

    def __init__(self, sim, store, key, sessions, pace):
        self.store, self._key = store, key
        self._sim, self._pace = sim, pace
        self._spot, self._futures = sessions[MarketKind.SPOT], sessions[MarketKind.PERPETUAL]
        coins = {asset: Decimal(amount) for asset, amount in sim.default_balances.items()}
        store.documents[key] = encode(replace(new_account(), spot=coins))

    def saved(self):
        return decode(self.store.documents[self._key])

    def orders(self):
        return [_Order(self, order.id) for order in self.saved().orders_in(MarketKind.SPOT)]

    def perp_orders(self):
        return [_Order(self, order.id) for order in self.saved().orders_in(MarketKind.PERPETUAL)]

    def positions(self):
        return [_Position(self, symbol) for symbol in self.saved().holdings]

    def free_margin(self):
        document = json.loads(self.store.documents[self._key])
        return Decimal(document["futures"]) - sum(Decimal(each["margin"]) for each in document["holdings"].values())

    async def set_price(self, symbol, mid):
        """Returns once the price before it has left the cache, and the account has been polled."""
        self._sim.set_price(symbol, mid)
        await asyncio.sleep(2 * self._pace.eager_seconds)
        await asyncio.gather(self._spot.balances(), self._futures.balances())

    async def buy(self, symbol, quantity):
        plan = OrderPlan(
            Pair(symbol.removesuffix("USDT"), "USDT"), Side.BUY, OrderType.MARKET, Decimal(quantity), None, None
        )
        return _Order(self, (await self._spot.place(plan, uuid.uuid4().hex, 5)).exchange_id)

    async def fund(self, amount):
        await self._futures.transfer("USDT", self.saved().futures - amount, MarketKind.SPOT, 5)

    async def open(self, symbol, side, quantity, leverage=10, cross=False):
        pair = Pair(symbol.removesuffix("USDT"), "USDT", MarketKind.PERPETUAL)
        terms = MarginSettings(Decimal(leverage), MarginMode.CROSS if cross else MarginMode.ISOLATED)
        await self._trade(pair, Side.BUY if side == "long" else Side.SELL, quantity, terms)
        return _Position(self, pair.symbol)

    async def close(self, position, quantity=None):
        terms = MarginSettings(position.leverage, position.setup.mode)
        await self._trade(position.pair, position.side.opposite, quantity or abs(position.quantity), terms)

    async def _trade(self, pair, side, quantity, terms):
        financing = Financing(terms, Decimal(1), None, None, None)
        plan = OrderPlan(pair, side, OrderType.MARKET, Decimal(quantity), None, None, financing)
        await self._futures.place(plan, uuid.uuid4().hex, 5)


class _Order:
    """Always as last saved, under a simulator's names."""

    def __init__(self, backstage, order_id):
        self._backstage, self.id = backstage, order_id

    def __getattr__(self, name):
        return getattr(self._backstage.saved().orders[self.id], "state" if name == "status" else name)


class _Position:
    """Always as last saved, under a simulator's names."""

    def __init__(self, backstage, symbol):
        self._backstage, self._symbol = backstage, symbol

    def __getattr__(self, name):
        held = self._backstage.saved().holdings[self._symbol]
        renamed = {"quantity": held.side.sign * held.quantity, "leverage": held.setup.leverage, "cross": held.is_cross}
        return renamed[name] if name in renamed else getattr(held, name)
