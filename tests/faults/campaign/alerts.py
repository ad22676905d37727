"""Generates random alerts, and sends them as TradingView does."""

import asyncio
import json
import time
from contextlib import suppress
from datetime import UTC, datetime
from decimal import Decimal

import aiohttp

from tests.faults.campaign.price_history import PRICES
from tests.faults.campaign.record import Intent

_TIMEOUT = aiohttp.ClientTimeout(total=3)
_TRIES, _RESEND_SECONDS = 4, 5
# The spot markets in which entries have no stops, and the one in which they all do.
PLAIN_MARKETS, GUARDED_MARKET = ["BTCUSDT", "ETHUSDT"], "XRPUSDT"
_STOP_DISTANCE, _TARGET_DISTANCE, _TRAIL_PERCENT = Decimal("0.025"), Decimal("0.03"), Decimal(2)


def limit_price(market, side, rests):
    """Return a limit price 2% from the base price, which either rests or fills at once.

    That holds while the market is not rough, and its price only drifts.
    """
    below = (side == "buy") == rests
    return PRICES[market.removesuffix(".P")] * Decimal("0.98" if below else "1.02")


class TradingView:
    """Sends alerts to the traders' hooks, with duplicates and resends."""

    def __init__(self, env, record, rng):
        self._env, self._record, self._rng = env, record, rng
        self._targets = {}

    async def run(self, alerts, seconds):
        """Send `alerts` alerts over `seconds`, and return once each has been answered or given up on."""
        started, rng = time.monotonic(), self._rng
        kinds = {self._spot: 50, self._guarded: 20, self._everywhere: 6, self._swing: 16, self._target: 8}
        async with asyncio.TaskGroup() as sending:
            for at in sorted(rng.uniform(0, seconds) for _ in range(alerts)):
                await asyncio.sleep(started + at - time.monotonic())
                [make] = rng.choices(list(kinds), list(kinds.values()))
                alert = make(rng.choice(self._env.traders))
                stamp = rng.choices(["fired_at", "signal_id", None], [6, 3, 1])[0]
                copies = rng.choices([[0], [0, 0], [0, 1]], [90, 5, 5])[0]
                sending.create_task(self.send(*alert, stamp=stamp, copies=copies))

    def alert(self, hook, market, action, size, **fields):
        """Record a new intent, and return the arguments with which `send` delivers it."""
        intent = Intent(hook.accounts, market, action, size, "quote" in fields, hook.name)
        intent.note = f"n{len(self._record.intents)}"
        intent.stop_loss, intent.take_profit, intent.trail = map(fields.get, ("stop_loss", "take_profit", "trail"))
        self._record.intents.append(intent)
        if intent.trail:
            fields["trail"] = f"{intent.trail}%"
        if action == "target":
            fields["position"] = size
        else:
            fields = {"action": action} | ({} if size is None or intent.by_value else {"quantity": size}) | fields
        return intent, hook.url, {"symbol": market, "note": intent.note} | fields

    async def send(self, intent, url, fields, stamp="fired_at", copies=(0,)):
        """Deliver an alert once for each delay in `copies`, in seconds. More than one makes a true duplicate.

        `stamp` names the field that identifies the alert, if any.
        """
        stamps = {"fired_at": datetime.now(UTC).isoformat(timespec="seconds"), "signal_id": intent.note}
        if stamp is None:
            intent.undated_at = []
        body = json.dumps(fields | ({stamp: stamps[stamp]} if stamp else {}), default=str)
        self._record.counts["duplicates"] += len(copies) - 1
        await asyncio.gather(*(self._deliver(intent, url, body, delay) for delay in copies))
        intent.settled_at = time.time()

    async def _deliver(self, intent, url, body, delay):
        """Post one copy, and resend it after a 5xx or a connection error.

        A timeout is resent too, as it is when a proxy turns it into a 504.
        """
        replicas = self._env.replicas
        for tries in range(_TRIES):
            await asyncio.sleep(_RESEND_SECONDS if tries else delay)
            self._record.counts["resends"] += bool(tries)
            self._record_time(intent)
            with suppress(aiohttp.ClientError, TimeoutError):
                replica = replicas[hash((body, delay, tries)) % len(replicas)]
                async with self._env.http.post(replica.at(url), data=body, timeout=_TIMEOUT) as response:
                    self._record_time(intent)
                    if response.status < 500:
                        intent.accepted |= response.status == 200
                        return

    def _record_time(self, intent):
        if intent.undated_at is not None:
            intent.undated_at.append(time.time() + self._env.clock_error.value)

    def _spot(self, trader):
        rng = self._rng
        hook = trader.hooks[f"only-{rng.choice(trader.accounts).name}"]
        market, side = rng.choice(PLAIN_MARKETS), rng.choice(["buy", "sell"])
        size, style = self._record.new_size(trader.user, market), rng.random()
        if style < 0.4:
            return self.alert(hook, market, side, size, limit_price=limit_price(market, side, rests=style < 0.25))
        if style < 0.5 and side == "buy":
            return self.alert(hook, market, side, size * PRICES[market], quote=size * PRICES[market])
        return self.alert(hook, market, side, size)

    def _exits(self, market, sign):
        """Return a random choice of exits for a long (1) or a short (-1). Each choice has a stop."""
        price = PRICES[market.removesuffix(".P")]
        stop = {"stop_loss": price * (1 - sign * _STOP_DISTANCE)}
        target = {"take_profit": price * (1 + sign * _TARGET_DISTANCE)}
        return self._rng.choice([stop, stop | target, stop | target, {"trail": _TRAIL_PERCENT}])

    def _guarded(self, trader):
        hook = trader.hooks[f"guarded-{self._rng.choice(trader.accounts).name}"]
        if self._rng.random() < 0.15:
            return self.alert(hook, GUARDED_MARKET, "close", None)
        size = self._record.new_size(trader.user, GUARDED_MARKET)
        return self.alert(hook, GUARDED_MARKET, "buy", size, **self._exits(GUARDED_MARKET, 1))

    def _everywhere(self, trader):
        hook = trader.hooks["everywhere"]
        if self._rng.random() < 0.3:
            return self.alert(hook, "ETHUSDT", "close", None)
        # Far larger than any sale by hand, so that none is taken for a sale of this hook's coins.
        return self.alert(hook, "ETHUSDT", "buy", 1 + self._record.new_size(trader.user, "ETHUSDT"))

    def _swing(self, trader):
        hook, market = trader.hooks["swing"], "BTCUSDT.P"
        action = self._rng.choices(["long", "short", "close", "part"], [5, 2, 2, 1])[0]
        size = None if action == "close" else self._record.new_size(trader.user, market)
        if action in ("close", "part"):
            return self.alert(hook, market, "close", size)
        exits = self._exits(market, 1 if action == "long" else -1) if self._rng.random() < 0.6 else {}
        return self.alert(hook, market, action, size, leverage=10, **exits)

    def _target(self, trader):
        market, before = "ETHUSDT.P", self._targets.get(trader, 0)
        size = self._record.new_size(trader.user, market)
        # New sizes only grow, so some are made larger, which lets the next target shrink the position.
        size += self._rng.choice([0, 10, 20])
        self._targets[trader] = target = size * self._rng.choice([1, 1, 1, -1])
        return self.alert(trader.hooks["steer"], market, "target", target, prev_position=before, leverage=2)
