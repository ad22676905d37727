"""Runs the whole service on loopback, against simulated exchanges and a simulated Telegram."""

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
# The settings that default to a real server's URL. Tests must override every one.
OUTSIDE_ADDRESSES = {name.upper() for name, field in Settings.model_fields.items() if "://" in str(field.default)}
# Matches the messages that the bot sends on its own, as opposed to replies to a command.
NOTICE = re.compile(
    r"^#\d+ · |\A(💸|📥|📤|🔔 [A-Z]|📊|⛔|👋|A duplicate|ℹ️|❔|📣|🛡|🛟|💥|🚨|🙈|⚠️ \d|⚠️ I was|✅ Panic|✅ The guard)"
    r"|\A🔑 The key of|\A(🕒|⚠️ The bot |⚠️ Too small|✅ The bot's|(⚠️|✅) The server's)",
    re.MULTILINE,
)

# Timings short enough for tests.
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
# Polls are too rare to happen in a test, so an update can only have come by a stream or a callback.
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
    """Poll `condition` until it returns something true, and return that. Fail after `seconds`."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"Waited {seconds} s for {what}."
        await asyncio.sleep(0.01)
    return result


def new_key():
    """Return a random master key."""
    return base64.urlsafe_b64encode(os.urandom(32)).decode()


def url_in(message):
    """Return the first URL in a chat message."""
    return re.search(r"https?://\S+", message.text)[0]


def labels(message):
    """Return the labels of a chat message's buttons."""
    return [button.label for button in message.buttons]


def count_told(user, *parts):
    """Count the user's notifications that contain every one of `parts`.

    One message may merge several notifications, with a blank line between them.
    """
    notifications = [notification for message in user.received for notification in message.text.split("\n\n")]
    return sum(all(part in notification for part in parts) for notification in notifications)


async def trade(user, line):
    """Send a command, confirm its preview, and return the preview message."""
    preview = await user.ask(line)
    user.tap("Confirm", preview)
    await user.expect("Confirmed:")
    return preview


@dataclass
class Linked:
    """An account that is linked to the service, as its simulated exchange sees it."""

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
        """The signed size of each open perpetual position, as text."""
        return [str(position.quantity.normalize()) for position in self.positions]

    def open_elsewhere(self, side="long", quantity="0.1", symbol="BTCUSDT", **terms):
        """Open a perpetual position directly on the exchange, without the service."""
        return self.sim.perps.open_elsewhere(self.account, symbol, side, quantity, **terms)

    def move_along(self, position, percent):
        """Set the price `percent` of the way from the position's entry to its liquidation price."""
        price = position.entry + (position.liquidation_price - position.entry) * percent / 100
        self.sim.set_price(position.symbol, round(price, 1))


class World:
    """The service, its database and all the simulators, for one test.

    Entering the context starts the simulators, and `start` starts the service. `clock_shift` is the seconds added to
    the service's clock. `secrets` holds the strings that must reach neither the log nor the database.
    """

    def __init__(self, folder, database):
        self.folder = folder
        self.database = database
        self.query = database.query
        self.log = io.StringIO()
        self.secrets = set()
        self.errors_expected = False
        self.clock_shift = 0
        self.service = None
        self._timings = QUICK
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
        # Only Linux lets a server listen on a port that another socket has bound.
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
        # pytest keeps its temporary folders, and each reserve takes 32 MiB.
        for reserve in self.folder.glob("*-disk-reserve"):
            reserve.unlink()

    @property
    def environment(self):
        """The service's settings, as environment variables."""
        return {PREFIX + name: value for name, value in self._settings.items()}

    @property
    def url(self):
        return f"http://127.0.0.1:{self._settings['PORT']}"

    def user(self, user_id, name):
        """Return a simulated Telegram user whose `ask` does not mistake a notification for the reply."""
        user = self.telegram.user(user_id, name)
        user.is_reply = lambda message: not NOTICE.search(message.text)
        return user

    def now(self):
        """Return the time by the service's clock."""
        return system_clock() + timedelta(seconds=self.clock_shift)

    def configure(self, **settings):
        """Change settings for the next start."""
        self._settings |= settings

    async def start(self, pace=None, **settings):
        """Start the service, or restart it if it is running.

        `pace` is its `Timings`. Both it and the settings carry over to later starts. The port stays the same, so hook
        URLs remain valid.
        """
        await self.stop()
        self.configure(**settings)
        self._timings = pace or self._timings
        service = running(load_settings(self.environment), self.now, self._timings)
        self.service = await self._running.enter_async_context(service)

    async def stop(self):
        await self._running.aclose()
        self.service = None

    def open_account(self, exchange, balances=None):
        """Create an account on a simulated exchange, without linking it."""
        account = self.exchanges[exchange].open_account(balances)
        self.secrets |= {account.key, account.secret}
        return account

    async def link(self, exchange, name="main", user=None, account=None, callbacks=True):
        """Link an exchange account with /connect, creating one unless `account` is given.

        If the bot replies with a callback URL, it is set on the exchange unless `callbacks` is false.
        """
        account = account or self.open_account(exchange)
        reply = await (user or self.admin).ask(f"/connect {exchange} {name} {account.key} {account.secret}")
        assert reply.text.startswith("✅"), reply
        if "/hooks/" in reply.text:
            self.secrets.add(url_in(reply).rpartition("/")[2])
            account.callback_url = url_in(reply) if callbacks else None
        return Linked(self.exchanges[exchange], account)

    async def hook(self, arguments="trend", *settings, user=None):
        """Create a hook with /hook new, apply each setting to it, and return its URL."""
        url = url_in(await (user or self.admin).ask(f"/hook new {arguments}"))
        for setting in settings:
            assert "Settings of" in (await (user or self.admin).ask(f"/hook {arguments.split()[0]} {setting}")).text
        self.secrets.add(url.rpartition("/")[2])
        return url

    async def fire(self, url, body=None, **fields):
        """Post an alert to a hook's URL, and return the response.

        Without `body`, the alert buys 0.01 BTCUSDT, as changed by `fields`. An empty field is left out.
        """
        order = {"action": "buy", "symbol": "BTCUSDT", "quantity": "0.01"} | fields
        return await self.http.post(
            url, content=json.dumps({k: v for k, v in order.items() if v}) if body is None else body
        )

    async def invite(self, user_id, name="Guest"):
        """Invite a new user, accept the invitation, and return that user."""
        token = url_in(await self.admin.ask("/invite")).partition("start=")[2]
        self.secrets.add(token)
        guest = self.user(user_id, name)
        assert "Welcome" in (await guest.ask(f"/start {token}")).text
        await self.admin.expect("has joined")
        return guest

    async def settle(self, linked=None):
        """Wait until no job is queued, no order is being sent and no notification is undelivered.

        With `linked`, also wait for two more polls of every account on its exchange, and for the work that they cause.
        """
        waiting = """select 1 from jobs where state = 'queued' union select 1 from orders where state = 'sending'
            union select 1 from outbox where delivered_at is null"""
        await until(lambda: not self.query(waiting), "the job queues and the outbox to empty")
        if linked:
            rows = self.query("select id, exchange from accounts")
            supervisor = self.service.runtime.sync_supervisor
            account_ids = [account_id for account_id, exchange in rows if self.exchanges[exchange] is linked.sim]
            await until(lambda: account_ids and all(map(supervisor.of, account_ids)), "its account syncs")
            syncs = [sync for account_id in account_ids for sync in supervisor.of(account_id)]
            if isinstance(linked.sim, BitdaxSim):
                await asyncio.sleep(linked.sim.match_delay_seconds)
            # Poll twice, because the first poll may have begun before this call.
            for _ in range(2):
                since = time.monotonic()
                for sync in syncs:
                    sync.orders_changed()
                await until(lambda at=since: all((each.monitor.seen_at or 0) > at for each in syncs), "more polls")
            # Allow time for a mark price to be polled and checked, in case no stream delivers it.
            if self.query("select 1 from positions"):
                await asyncio.sleep(QUICK.mark_seconds)
            await self.settle()

    def check_nothing_leaked_or_broke(self):
        """Assert that no secret was logged or stored, Telegram refused nothing, and no error was logged.

        The fixtures call this after every test that uses a world. Set `errors_expected` to allow logged errors.
        """
        log = self.log.getvalue()
        stored = self.database.contents()
        for secret in self.secrets:
            assert secret not in log
            assert secret.encode() not in stored
        assert self.telegram.refused == []
        assert self.errors_expected or not re.search(r"Traceback|\[error", log), log
