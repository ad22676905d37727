"""Inspects and changes an exchange account directly, bypassing the adapter under test.

Tests reach it as `rig.backstage`. The two classes share an interface, so one test runs on simulators and on paper.
"""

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


class SimAccountControl:
    """Direct access to an account on a simulated exchange."""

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
        """Place a spot market buy, as if in the exchange's app, and return the order."""
        return self._sim.place_elsewhere(self._account, symbol, "buy", quantity)

    async def fund(self, amount):
        """Set the balance of the futures wallet."""
        self._sim.perps.fund(self._account, amount)

    async def open(self, symbol, side, quantity, **terms):
        """Open a perpetual position, as if in the exchange's app, and return it."""
        return self._sim.perps.open_elsewhere(self._account, symbol, side, quantity, **terms)

    async def close(self, position, quantity=None):
        self._sim.perps.close_elsewhere(position, quantity)


class DictStore:
    """An in-memory store for paper accounts, which counts its saves."""

    def __init__(self):
        self.documents = {}
        self.saves = 0

    async def load(self, key):
        await asyncio.sleep(0)
        return self.documents.get(key)

    async def save(self, key, state, replacing):
        """Store `state` only if the current document equals `replacing`, and return whether it did."""
        await asyncio.sleep(0)
        if self.documents.get(key) != replacing:
            return False
        self.documents[key] = state
        self.saves += 1
        return True


class PaperAccountControl:
    """Direct access to a paper account. It reads only the saved state, and trades through its own sessions."""

    def __init__(self, sim, store, key, sessions, timings):
        self.store, self._key = store, key
        self._sim, self._timings = sim, timings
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
        """Set the price, wait for the old one to expire from the cache, and poll the account."""
        self._sim.set_price(symbol, mid)
        await asyncio.sleep(2 * self._timings.eager_seconds)
        await asyncio.gather(self._spot.balances(), self._futures.balances())

    async def buy(self, symbol, quantity):
        plan = OrderPlan(
            Pair(symbol.removesuffix("USDT"), "USDT"), Side.BUY, OrderType.MARKET, Decimal(quantity), None, None
        )
        return _Order(self, (await self._spot.place(plan, uuid.uuid4().hex, 5)).exchange_id)

    async def fund(self, amount):
        """Lower the futures wallet to `amount`, by moving the rest to spot."""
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
    """A live view of a saved paper order, with a simulator order's attribute names."""

    def __init__(self, control, order_id):
        self._control, self.id = control, order_id

    def __getattr__(self, name):
        return getattr(self._control.saved().orders[self.id], "state" if name == "status" else name)


class _Position:
    """A live view of a saved paper position, with a simulator position's attribute names."""

    def __init__(self, control, symbol):
        self._control, self._symbol = control, symbol

    def __getattr__(self, name):
        position = self._control.saved().holdings[self._symbol]
        renamed = {
            "quantity": position.side.sign * position.quantity,
            "leverage": position.setup.leverage,
            "cross": position.is_cross,
        }
        return renamed[name] if name in renamed else getattr(position, name)
