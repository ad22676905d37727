"""Sets up a campaign: the simulators, the database, the replicas, and the users with their accounts and hooks."""

import asyncio
import secrets
import time
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field

import aiohttp

from botsvc.sandbox.exchanges import ExchangeSim, SimAccount
from botsvc.sandbox.exchanges.coinstore.sim import CoinstoreSim
from botsvc.sandbox.telegram import TelegramSim
from botsvc.sandbox.telegram.user import SimUser
from botsvc.services.base.shards import SHARD_COUNT
from tests.databases import SqliteFile
from tests.faults.campaign.replica import PROCESSES, Replica
from tests.world import SIMULATORS, World

# The coins are the users' savings.
_FUNDS = {"USDT": 10**9, "BTC": 20, "ETH": 300, "XRP": 10**5}
# Seconds by which each exchange's clock is ahead, for the whole campaign.
_CLOCK_ERRORS = {"coindcx": 300, "bitdax": -20, "cobidex": -300}
_BALANCING_SECONDS = 90
_FIRST_USER_ID = 1000


@dataclass(eq=False)
class Account:
    """A linked exchange account. Its name is that of its exchange."""

    name: str
    user: SimUser = field(repr=False)
    sim: ExchangeSim = field(repr=False)
    sim_account: SimAccount = field(repr=False)

    @property
    def has_perpetuals(self):
        return hasattr(self.sim, "perps")


@dataclass(eq=False)
class Hook:
    """A hook, and the accounts that it trades on."""

    name: str
    url: str = field(repr=False)
    accounts: list[Account]


@dataclass(eq=False)
class Trader:
    """A user with an account on every exchange, and their hooks by name. One who is asleep never types or taps."""

    user: SimUser
    accounts: list[Account]
    hooks: dict[str, Hook]
    is_asleep: bool


class Environment:
    """Everything that a campaign runs against."""

    def __init__(self, folder, world, postgres, timings, http, sabotage):
        self.folder, self.world, self.postgres, self.timings, self.http = folder, world, postgres, timings, http
        self.database = world.database
        # Seconds by which the service's clock is ahead.
        self.clock_error = PROCESSES.RawValue("d", 0)
        self.sabotage = sabotage
        self.metrics_token = secrets.token_hex(16)
        self.replicas = []
        self.traders = []

    @property
    def accounts(self):
        return [account for trader in self.traders for account in trader.accounts]

    @property
    def log(self):
        return "".join(replica.log.decode(errors="replace") for replica in self.replicas) + self.world.log.getvalue()

    async def wait_until_balanced(self):
        """Wait until every replica is listening and owns its share of the shards."""
        deadline = time.monotonic() + _BALANCING_SECONDS
        while min([await each.owned_shards() for each in self.replicas]) < SHARD_COUNT // len(self.replicas):
            assert time.monotonic() < deadline, f"The service did not start. Its log ends:\n{self.log[-3000:]}"
            await asyncio.sleep(0.1)

    async def add_traders(self, users):
        """Invite `users` users, and give each their accounts and hooks."""
        guests = [await self.world.invite(_FIRST_USER_ID + number) for number in range(users)]
        self.traders = await asyncio.gather(*map(self._set_up_trader, guests))

    def impose_limits(self):
        """Turn on the simulators' rate limits.

        Telegram's are the real ones. An exchange's are relaxed by the same factor as the timings relax them in the
        service.
        """
        share, real = self.timings.rate_window_share, TelegramSim()
        self.world.telegram.chat_limit, self.world.telegram.global_limit = real.chat_limit, real.global_limit
        for name, sim in self.world.exchanges.items():
            sim.rate_limit_per_second = SIMULATORS[name]().rate_limit_per_second
            if isinstance(sim, CoinstoreSim):
                sim.limits.window_seconds *= share
                sim.limits.order_gap_seconds *= share
                sim.limits.ban_seconds *= share
            else:
                sim.rate_limit_per_second = round(sim.rate_limit_per_second / share)

    async def _set_up_trader(self, user):
        accounts = [await self._link(user, name) for name in SIMULATORS]
        leveraged = [account for account in accounts if account.has_perpetuals]
        hooks = [await self._hook(f"only-{each.name}", [each], "sells any") for each in accounts]
        hooks += [await self._hook(f"guarded-{each.name}", [each]) for each in accounts]
        hooks += [await self._hook(name, leveraged) for name in ("swing", "steer")]
        hooks.append(await self._hook("everywhere", accounts))
        return Trader(user, accounts, {hook.name: hook for hook in hooks}, is_asleep=user.id % 2 == 1)

    async def _link(self, user, name):
        account = Account(name, user, self.world.exchanges[name], sim_account := self.world.open_account(name, _FUNDS))
        if account.has_perpetuals:
            account.sim.perps.fund(sim_account, _FUNDS["USDT"])
        await self.world.link(name, name, user, sim_account)
        if sim_account.callback_url:
            sim_account.callback_url = self.replicas[user.id % len(self.replicas)].at(sim_account.callback_url)
        return account

    async def _hook(self, name, accounts, *settings):
        arguments = " ".join([name, *(account.name for account in accounts)])
        return Hook(name, await self.world.hook(arguments, "cap off", *settings, user=accounts[0].user), accounts)


@asynccontextmanager
async def open_environment(folder, postgres, replicas, timings, sabotage):
    """Start the simulators and the replicas, on SQLite unless a PostgreSQL server is given."""
    async with AsyncExitStack() as stack:
        database = postgres.new_database(migrated=False) if postgres else SqliteFile(folder / "data")
        stack.callback(database.close)
        world = await stack.enter_async_context(World(folder / "data", database))
        http = await stack.enter_async_context(
            aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0, force_close=True))
        )
        env = Environment(folder, world, postgres, timings, http, sabotage)
        world.configure(LOG_LEVEL="debug", METRICS_TOKEN=env.metrics_token, CROSSING_SECONDS="")
        world.secrets |= {env.metrics_token, *filter(None, [database.settings.get("MASTER_KEY")])}
        for name, seconds in _CLOCK_ERRORS.items():
            world.exchanges[name].clock_offset_seconds = seconds
        for _ in range(replicas):
            env.replicas.append(replica := Replica(env))
            stack.push_async_callback(replica.close)
            replica.start()
        await env.wait_until_balanced()
        yield env
