"""Lets one test of an exit run on every exchange, on spot and on perpetuals."""

import asyncio
import itertools
from dataclasses import replace
from decimal import Decimal

import pytest

from tests.world import QUICK, count_told, labels, trade, until

# An exchange's name stands for its spot market, and with ".P" for its perpetual.
SPOT = ["coindcx", "bitdax", "coinstore", "cobidex"]
PERPETUALS = ["coindcx.P", "cobidex.P"]
# The coins that an account holds before it is linked, which no exit may sell.
SAVINGS = Decimal("0.5")
NOT_HAPPENED = "NOT happened"
PACE = replace(QUICK, arrival_seconds=0.3, hollow_seconds=0.2)


def on(*places):
    return pytest.mark.parametrize("where", places)


on_spot, on_perpetuals, everywhere = on(*SPOT), on(*PERPETUALS), on(*SPOT, *PERPETUALS)
on_spot_and_a_perpetual = on("bitdax", "cobidex.P")


def has_confirm(message):
    return any("Confirm" in label for label in labels(message))


async def link_market(world, where, balances=None, **timings):
    """Start the service, link an account, and return its BTCUSDT market.

    CoinDCX is made to refuse stop-losses, so that the service holds them as it does everywhere else.
    """
    await world.start(replace(PACE, **timings))
    exchange = where.removesuffix(".P")
    linked = await world.link(exchange, account=world.open_account(exchange, balances))
    if where == "coindcx.P":
        linked.sim.perps.refusing_stop_loss = True
    return AccountMarket(world, linked, where)


class AccountMarket:
    """One account's BTCUSDT market: what its user does there, and what the exchange's own books show."""

    def __init__(self, world, linked, where):
        self.world, self.user, self.linked, self.where = world, world.admin, linked, where
        self.sim, self.account = linked.sim, linked.account
        self.is_spot = where in SPOT
        self.symbol = "BTCUSDT" if self.is_spot else "BTCUSDT.P"
        self.verb = "buy" if self.is_spot else "long"
        self.place = "place" if self.is_spot else "perp_place"
        self._savings = self.account.totals["BTC"]
        self._url = None
        self._notes = itertools.count()

    @property
    def held(self):
        """The coins beyond the savings, or the position's signed size."""
        if self.is_spot:
            return self.account.totals["BTC"] - self._savings
        return sum(position.quantity for position in self.linked.positions if position.symbol == "BTCUSDT")

    @property
    def wallet(self):
        return self.account.totals["USDT"] if self.is_spot else self.sim.perps.free(self.account)

    @property
    def orders(self):
        return self.linked.orders if self.is_spot else self.linked.perp_orders

    @property
    def sales(self):
        """The sell orders of which anything has filled."""
        return [order for order in self.orders if order.side == "sell" and order.filled]

    @property
    def worst_sale(self):
        return min(fill.price for order in self.sales for fill in order.trades)

    def price(self, mid):
        self.sim.set_price("BTCUSDT", mid)

    def let_exchange_hold_stops(self):
        if not self.is_spot:
            self.sim.perps.refusing_stop_loss = False

    def fail_exits(self, fault, times=None):
        """Inject a fault into the requests that can close a trade here."""
        for operation in [self.place, *(["exit"] if self.where == "coindcx.P" else [])]:
            self.sim.fail(operation, fault, times)

    def exit_requests(self):
        return self.sim.count(self.place) + self.sim.count("exit")

    def pass_time(self, seconds):
        self.world.clock_shift += seconds

    def buy_by_hand(self, quantity):
        """Buy in the exchange's own app, and return how much more is held."""
        before = self.held
        if self.is_spot:
            self.sim.place_elsewhere(self.account, "BTCUSDT", "buy", quantity)
        else:
            self.linked.open_elsewhere(quantity=quantity, leverage=2)
        return self.held - before

    def sell_by_hand(self, quantity):
        if self.is_spot:
            self.sim.place_elsewhere(self.account, "BTCUSDT", "sell", quantity)
        else:
            self.sim.perps.close_elsewhere(self.linked.positions[0], quantity)

    async def alert(self, **fields):
        """Send an alert for this market, always to the same hook. No two count as duplicates."""
        self._url = self._url or await self.world.hook("trend", "cap off")
        defaults = {"action": None, "quantity": None, "symbol": self.symbol, "note": f"n{next(self._notes)}"}
        response = await self.world.fire(self._url, **defaults | fields)
        assert response.status_code == 200, response.text

    async def enter(self, exits="", quantity="0.1"):
        """Buy from the chat, wait until its stops are in place, and return how much more is held."""
        before = self.held
        await trade(self.user, f"/{self.verb} BTCUSDT {quantity} {'' if self.is_spot else '2x'} {exits}")
        return await self._entered(before)

    async def hook_enters(self, quantity="0.1", **fields):
        """Buy by an alert, wait until its stops are in place, and return how much more is held."""
        before, leverage = self.held, None if self.is_spot else "2"
        await self.alert(**{"action": self.verb, "quantity": quantity, "leverage": leverage} | fields)
        return await self._entered(before)

    async def _entered(self, before):
        await self.user.expect("Filled: bought")
        await self.world.settle()
        return self.held - before

    async def until_holding(self, quantity):
        await self._until(lambda: self.held == quantity, f"{quantity} BTC to be held")

    async def until_flat(self):
        await self.until_holding(0)

    async def until_told(self, *parts, times=1):
        await self._until(lambda: count_told(self.user, *parts) >= times, f"{times} of {parts}")

    async def until_tried_again(self):
        tried = self.exit_requests()
        await self._until(lambda: self.exit_requests() > tried, "another attempt")

    async def _until(self, condition, what):
        try:
            await until(condition, what)
        except AssertionError:
            raise AssertionError(f"Waited in vain for {what}. The chat:\n{self.user.transcript()}") from None

    async def watch(self):
        """Give the service time to do what it should not: two polls, and a look at the prices."""
        await asyncio.gather(self.world.settle(self.linked), asyncio.sleep(PACE.refire_seconds + PACE.mark_seconds))
