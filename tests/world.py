"""The whole service on loopback, with simulated exchanges and Telegram around it."""

import asyncio
import base64
import io
import json
import os
import re
import socket
import sys
import time
from contextlib import AsyncExitStack
from dataclasses import dataclass, replace
from datetime import timedelta

import httpx

from botsvc.common.clock import system_clock
from botsvc.common.logs import configure_logging
from botsvc.common.timings import Timings
from botsvc.config import PREFIX, Settings, load_settings
from botsvc.sandbox.exchanges import BitdaxSim, CobidexSim, CoinDcxSim, CoinstoreSim, ExchangeSim, SimAccount
from botsvc.sandbox.telegram import TelegramSim
from handlers.app import running

ADMIN_ID = 4_503_599_627_370_001
SIMULATORS = {"coindcx": CoinDcxSim, "bitdax": BitdaxSim, "cobidex": CobidexSim, "coinstore": CoinstoreSim}
OUTSIDE_ADDRESSES = {name.upper() for name, field in Settings.model_fields.items() if "://" in str(field.default)}
NOTICE = re.compile(
    r"^#\d+ · |\A(💸|📥|📤|🔔 [A-Z]|📊|⛔|👋|A duplicate|ℹ️|❔|📣|🛡|🛟|💥|🚨|🙈|⚠️ \d|⚠️ I was|✅ Panic|✅ The guard)"
    r"|\A🔑 The key of",
    re.MULTILINE,
)

QUICK = Timings(
    streaming_idle_seconds=0.6,
    streaming_open_seconds=0.6,
    polling_idle_seconds=0.6,
    unused_seconds=0.6,
    polling_open_seconds=0.3,
    eager_seconds=0.05,
    sweep_seconds=1,
    blind_after_seconds=30,
    refused_key_recheck_seconds=600,
    mark_seconds=0.2,
    funds_seconds=600,
    lease_seconds=16,
    explain_seconds=0.5,
    refire_seconds=0.3,
    retry_seconds=0.03,
    retry_cap_seconds=0.2,
    hint_seconds=0.02,
    chat_seconds=0.01,
    repeat_seconds=0.5,
    rate_window_share=0.01,
)
# With no polls to help, news can only have come by a stream or a callback.
NO_POLLS = replace(
    QUICK,
    streaming_idle_seconds=600,
    streaming_open_seconds=600,
    polling_idle_seconds=600,
    unused_seconds=600,
    polling_open_seconds=600,
    sweep_seconds=600,
    mark_seconds=600,
)


async def until(condition, what="the condition", seconds=15):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"Waited {seconds} s for {what}."
        await asyncio.sleep(0.01)
    return result


def new_key():
    return base64.urlsafe_b64encode(os.urandom(32)).decode()


def url_in(message):
    return re.search(r"https?://\S+", message.text)[0]


def labels(message):
    return [button.label for button in message.buttons]


def count_told(user, *parts):
    """How many notices hold every part. A message may merge several, with a blank line between."""
    notices = [notice for message in user.received for notice in message.text.split("\n\n")]
    return sum(all(part in notice for part in parts) for notice in notices)


async def trade(user, line):
    preview = await user.ask(line)
    user.tap("Confirm", preview)
    await user.expect("Confirmed:")
    return preview


@dataclass
class Linked:
    sim: ExchangeSim
    account: SimAccount

    @property
    def orders(self):
        return self.account.orders

    @property
    def perp_orders(self):
        return self.sim.perps.orders(self.account)

    @property
    def positions(self):
        return self.sim.perps.positions(self.account)

    @property
    def sizes(self):
        return [str(position.quantity.normalize()) for position in self.positions]

    def open_elsewhere(self, side="long", quantity="0.1", symbol="BTCUSDT", **terms):
        return self.sim.perps.open_elsewhere(self.account, symbol, side, quantity, **terms)

    def move_along(self, position, percent):
        """Moves the price that share of the way from the entry to liquidation."""
        price = position.entry + (position.liquidation_price - position.entry) * percent / 100
        self.sim.set_price(position.symbol, round(price, 1))


class World:
    def __init__(self, folder, database):
        self.folder = folder
        self.database = database
        self.query = database.query
        self.log = io.StringIO()
        self.secrets = set()
        self.errors_expected = False
        self.clock_shift = 0
        self.service = None
        self._pace = QUICK
        self._settings = {"DATA_DIR": str(folder), "ADMINS": str(ADMIN_ID), "CROSSING_SECONDS": "0.3"}
        self._settings |= database.settings
        self._stack = AsyncExitStack()
        self._running = AsyncExitStack()

    async def __aenter__(self):
        configure_logging("debug", self.log)
        # Bound and never listening, so that the port is not given to anyone else during a restart.
        reserved = self._stack.enter_context(socket.socket())
        reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        reserved.bind(("127.0.0.1", 0))
        self.configure(PORT=str(reserved.getsockname()[1]))
        # Only Linux lets a server listen beside it.
        if sys.platform != "linux":
            reserved.close()
        self.telegram = await self._stack.enter_async_context(TelegramSim().running())
        self.telegram.chat_limit = self.telegram.global_limit = (10_000, 1.0)
        self.exchanges = {name: simulator() for name, simulator in SIMULATORS.items()}
        for sim in self.exchanges.values():
            await self._stack.enter_async_context(sim.running())
            sim.rate_limit_per_second = 10_000
            self._settings |= sim.settings
        self._settings |= self.telegram.settings
        assert self._settings.keys() >= OUTSIDE_ADDRESSES
        self.secrets.add(self.telegram.token.partition(":")[2])
        self.http = await self._stack.enter_async_context(httpx.AsyncClient(trust_env=False, verify=False))
        self.admin = self.user(ADMIN_ID, "Admin")
        return self

    async def __aexit__(self, *_):
        await self.stop()
        await self._stack.aclose()

    @property
    def environment(self):
        return {PREFIX + name: value for name, value in self._settings.items()}

    @property
    def url(self):
        return f"http://127.0.0.1:{self._settings['PORT']}"

    def user(self, user_id, name):
        user = self.telegram.user(user_id, name)
        user.is_reply = lambda message: not NOTICE.search(message.text)
        return user

    def now(self):
        return system_clock() + timedelta(seconds=self.clock_shift)

    def configure(self, **settings):
        self._settings |= settings

    async def start(self, pace=None, **settings):
        """Restarts it if it is running. The port stays, so that hook URLs do."""
        await self.stop()
        self.configure(**settings)
        self._pace = pace or self._pace
        service = running(load_settings(self.environment), self.now, self._pace)
        self.service = await self._running.enter_async_context(service)

    async def stop(self):
        await self._running.aclose()
        self.service = None

    def open_account(self, exchange, balances=None):
        account = self.exchanges[exchange].open_account(balances)
        self.secrets |= {account.key, account.secret}
        return account

    async def link(self, exchange, name="main", user=None, account=None, callbacks=True):
        account = account or self.open_account(exchange)
        reply = await (user or self.admin).ask(f"/connect {exchange} {name} {account.key} {account.secret}")
        assert reply.text.startswith("✅"), reply
        if "/hooks/" in reply.text:
            self.secrets.add(url_in(reply).rpartition("/")[2])
            account.callback_url = url_in(reply) if callbacks else None
        return Linked(self.exchanges[exchange], account)

    async def hook(self, arguments="trend", *settings, user=None):
        url = url_in(await (user or self.admin).ask(f"/hook new {arguments}"))
        for setting in settings:
            assert "Settings of" in (await (user or self.admin).ask(f"/hook {arguments.split()[0]} {setting}")).text
        self.secrets.add(url.rpartition("/")[2])
        return url

    async def fire(self, url, body=None, **fields):
        order = {"action": "buy", "symbol": "BTCUSDT", "quantity": "0.01"} | fields
        return await self.http.post(
            url, content=json.dumps({k: v for k, v in order.items() if v}) if body is None else body
        )

    async def invite(self, user_id, name="Guest"):
        token = url_in(await self.admin.ask("/invite")).partition("start=")[2]
        self.secrets.add(token)
        guest = self.user(user_id, name)
        assert "Welcome" in (await guest.ask(f"/start {token}")).text
        await self.admin.expect("has joined")
        return guest

    async def settle(self, linked=None):
        """Waits until the service has nothing left to do or to tell; with an account, after a few more polls of it."""
        waiting = """select 1 from jobs where state = 'queued' union select 1 from orders where state = 'sending'
            union select 1 from outbox where delivered_at is null"""
        await until(lambda: not self.query(waiting), "the lanes and the outbox to empty")
        if linked:
            rows = self.query("select id, exchange from accounts")
            watchers = self.service.runtime.sync_supervisor
            theirs = [account_id for account_id, exchange in rows if self.exchanges[exchange] is linked.sim]
            await until(lambda: theirs and all(map(watchers.of, theirs)), "its watchers")
            polling = [watcher for account_id in theirs for watcher in watchers.of(account_id)]
            if isinstance(linked.sim, BitdaxSim):
                await asyncio.sleep(linked.sim.match_delay_seconds)
            # The first may have begun before this call.
            for _ in range(2):
                since = time.monotonic()
                for watcher in polling:
                    watcher.orders_changed()
                await until(lambda at=since: all((each.monitor.seen_at or 0) > at for each in polling), "more polls")
            # Long enough for a mark to be polled and judged, when no stream brings it.
            if self.query("select 1 from positions"):
                await asyncio.sleep(QUICK.mark_seconds)
            await self.settle()

    def check_nothing_leaked_or_broke(self):
        """Run after every test that uses a world."""
        log = self.log.getvalue()
        stored = self.database.contents()
        for secret in self.secrets:
            assert secret not in log
            assert secret.encode() not in stored
        assert self.telegram.refused == []
        assert self.errors_expected or not re.search(r"Traceback|\[error", log), log
