"""A stateful property test of the exit controller: random fills, failures, restarts and outside trades.

The real service runs against a simulator, while a model keeps what is not the hook's and whether the hook should be
out. Each seed gives one sequence of steps, which a failure prints.
"""

import asyncio
import random
from dataclasses import replace
from decimal import Decimal

import pytest

from botsvc.sandbox.exchanges import Fault
from tests.world import QUICK, until

STEPS = 14
ARRIVAL_SECONDS = 1.5
TIMINGS = replace(QUICK, arrival_seconds=ARRIVAL_SECONDS, explain_seconds=0.3)
# Less than any exchange's smallest order: what fees and rounding leave behind.
DUST = Decimal("0.0001")
PLACING_FAULTS = [
    Fault.ERROR_BEFORE,
    Fault.ERROR_AFTER,
    Fault.DROP_BEFORE,
    Fault.DROP_AFTER,
    Fault.HTML_AFTER,
    Fault.RATE_LIMIT,
    Fault.LATE,
]


class Model:
    """One account with one hook, and what must be true of them."""

    def __init__(self, world, linked, url, is_spot, rng):
        self.world, self.linked, self.sim, self.url, self.is_spot, self.rng = (
            world,
            linked,
            linked.sim,
            url,
            is_spot,
            rng,
        )
        self.symbol = "BTCUSDT" if is_spot else "BTCUSDT.P"
        self.price = Decimal(60000)
        self.others = self.held
        self.bought_by_hand = Decimal(0)
        self.hand_orders = self.alerts = self.entries = 0
        self.should_be_out = True
        self.steps = []

    @property
    def held(self):
        if self.is_spot:
            return self.linked.account.totals["BTC"]
        return sum((position.quantity for position in self.linked.positions), Decimal(0))

    @property
    def buys(self):
        orders = self.linked.orders if self.is_spot else self.linked.perp_orders
        return sum(order.side == "buy" for order in orders)

    @property
    def has_entry_on_its_way(self):
        return bool(self.world.query("select 1 from orders where side = 'buy' and state in ('sending', 'unknown')"))

    async def alert(self, **fields):
        self.alerts += 1
        response = await self.world.fire(self.url, symbol=self.symbol, signal_id=str(self.alerts), **fields)
        assert response.json() == {"status": "accepted"}

    async def enter(self):
        await self.alert(action="buy", quantity=self.rng.choice(["0.004", "0.01"]), stop_loss="3%")
        self.entries, self.should_be_out = self.entries + 1, False

    async def close(self):
        await self.alert(action="close", quantity=None)
        self.should_be_out = True

    async def close_half(self):
        await self.alert(action="close", quantity=None, percent="50")

    async def fall_through_the_stop(self):
        # An entry that is planned after the fall has its stop further down.
        await until(lambda: not self.world.query("select 1 from jobs where state = 'queued'"), "the queue", 60)
        self.price = round(self.price * Decimal("0.95"))
        # An entry that is still on its way may fill after the fall, and its stop is then 3% below that fill.
        self.should_be_out |= not self.has_entry_on_its_way
        self.sim.set_price("BTCUSDT", self.price)
        # So that no later entry is planned from a quote that is cached from before the fall.
        await asyncio.sleep(1.1)

    async def fail_orders(self):
        fault = self.rng.choice(PLACING_FAULTS)
        for operation in ("place",) if self.is_spot else ("perp_place", "exit"):
            seconds = ARRIVAL_SECONDS / 3 if fault is Fault.LATE else 0
            self.sim.fail(operation, fault, times=self.rng.randint(1, 3), seconds=seconds)

    async def fail_anything(self):
        self.sim.fail("*", self.rng.choice([Fault.ERROR_BEFORE, Fault.DROP_AFTER]), times=self.rng.randint(1, 8))

    async def fill_in_parts(self):
        (self.sim if self.is_spot else self.sim.perps).set_liquidity("BTCUSDT", self.rng.choice(["0.003", None]))

    async def outage(self):
        async with self.sim.offline():
            await asyncio.sleep(0.3)

    async def restart(self):
        await self.world.start()

    async def trade_by_hand(self):
        """Buy beside the hook, or sell some of what was bought that way."""
        # A repeated sale of everything is harmless only while there is nothing else to sell.
        await until(lambda: not self.world.query("select 1 from orders where state = 'unknown'"), "evidence", 60)
        before, sells = self.held, self.bought_by_hand >= Decimal("0.002") and self.rng.random() < 0.5
        if self.is_spot:
            self.sim.place_elsewhere(
                self.linked.account, "BTCUSDT", "sell" if sells else "buy", "0.002" if sells else "0.003"
            )
        elif sells:
            self.sim.perps.close_elsewhere(self.linked.positions[0], "0.002")
        else:
            self.linked.open_elsewhere(quantity="0.003", leverage=1)
        self.hand_orders += not sells
        self.bought_by_hand += self.held - before
        self.others += self.held - before

    def check(self):
        assert self.held >= self.others - DUST, f"sold what the hook did not own: {self.steps}"
        assert self.buys <= self.entries + self.hand_orders, f"bought twice: {self.steps}"

    async def run(self):
        usual = [self.enter, self.enter, self.close, self.close_half, self.fall_through_the_stop, self.fail_orders]
        rare = [self.fail_anything, self.fill_in_parts, self.outage, self.restart, self.trade_by_hand]
        for _ in range(STEPS):
            step = self.rng.choice(usual * 2 + rare)
            self.steps.append(step.__name__)
            await step()
            await asyncio.sleep(self.rng.choice([0, 0.05, 0.3]))
            self.check()
        while not self.should_be_out:
            await self.fail_orders()
            await self.rng.choice([self.close, self.fall_through_the_stop])()

    async def check_that_it_ends_flat(self):
        unfinished = """select 1 from jobs where state = 'queued' union select 1 from trades where goal is not null
            union select 1 from orders where state in ('sending', 'unknown') union select 1 from held_stops"""

        def is_done():
            self.check()
            return self.held <= self.others + DUST and not self.world.query(unfinished)

        await until(is_done, f"the hook to be out after {self.steps}", 60)
        await self.world.settle(self.linked)
        assert is_done()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("exchange", "is_spot"),
    [
        ("coindcx", True),
        ("bitdax", True),
        ("coinstore", True),
        ("cobidex", True),
        ("coindcx", False),
        ("cobidex", False),
    ],
)
@pytest.mark.slow
async def test_hook_ends_flat_with_nobody_awake_and_sells_only_its_own(idle_world, exchange, is_spot, seed):
    rng = random.Random(f"{exchange} {is_spot} {seed}")
    await idle_world.start(TIMINGS)
    account = idle_world.open_account(exchange, {"USDT": 50_000, "BTC": "0.5" if seed % 2 else 0})
    if not is_spot:
        idle_world.exchanges[exchange].perps.fund(account, 50_000)
    # A stop that CoinDCX holds covers the whole position, so there the hook is never alone in it.
    hand_orders = not is_spot and (seed % 2 or exchange == "coindcx")
    if hand_orders:
        idle_world.exchanges[exchange].perps.open_elsewhere(account, "BTCUSDT", "long", "0.05", leverage=1)
    linked = await idle_world.link(exchange, account=account)
    model = Model(idle_world, linked, await idle_world.hook(), is_spot, rng)
    model.hand_orders = int(hand_orders)
    await model.run()
    await model.check_that_it_ends_flat()
