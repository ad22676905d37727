"""TradingView's part: making up alerts, and sending them as it does."""

import asyncio
import json
import time
from contextlib import suppress
from datetime import UTC, datetime
from decimal import Decimal

import aiohttp

from tests.faults.campaign.record import Intent

_PATIENCE = aiohttp.ClientTimeout(total=3)
_TRIES, _RESEND_SECONDS = 4, 5
PRICES = {"BTCUSDT": Decimal(60000), "ETHUSDT": Decimal(2500)}


def limit_price(market, side, rests):
    """Prices wander by less than this, but for a crash."""
    below = (side == "buy") == rests
    return PRICES[market.removesuffix(".P")] * Decimal("0.98" if below else "1.02")


class TradingView:
    def __init__(self, stage, record, chance):
        self._stage, self._record, self._chance = stage, record, chance
        self._targets = {}

    async def run(self, alerts, seconds):
        """Returns once each has been answered or given up."""
        started, chance = time.monotonic(), self._chance
        kinds = {self._spot: 74, self._everywhere: 6, self._swing: 12, self._steer: 8}
        async with asyncio.TaskGroup() as sending:
            for at in sorted(chance.uniform(0, seconds) for _ in range(alerts)):
                await asyncio.sleep(started + at - time.monotonic())
                [make] = chance.choices(list(kinds), list(kinds.values()))
                alert = make(chance.choice(self._stage.traders))
                stamp = chance.choices(["fired_at", "signal_id", None], [6, 3, 1])[0]
                copies = chance.choices([[0], [0, 0], [0, 1]], [90, 5, 5])[0]
                sending.create_task(self.send(*alert, stamp=stamp, copies=copies))

    def alert(self, hook, market, action, size, **fields):
        """The arguments of send()."""
        intent = Intent(hook.accounts, market, action, size, "quote" in fields, hook.name)
        intent.note = f"n{len(self._record.intents)}"
        self._record.intents.append(intent)
        if action == "target":
            fields["position"] = size
        else:
            fields = {"action": action} | ({} if size is None or intent.by_value else {"quantity": size}) | fields
        return intent, hook.url, {"symbol": market, "note": intent.note} | fields

    async def send(self, intent, url, fields, stamp="fired_at", copies=(0,)):
        """`copies` are the seconds after which each goes out: more than one makes a true duplicate."""
        stamps = {"fired_at": datetime.now(UTC).isoformat(timespec="seconds"), "signal_id": intent.note}
        if stamp is None:
            intent.undated_at = []
        body = json.dumps(fields | ({stamp: stamps[stamp]} if stamp else {}), default=str)
        self._record.counts["duplicates"] += len(copies) - 1
        await asyncio.gather(*(self._deliver(intent, url, body, delay) for delay in copies))

    async def _deliver(self, intent, url, body, delay):
        """A timeout is sent again too, as it is when a proxy turns it into a 504."""
        replicas = self._stage.replicas
        for tries in range(_TRIES):
            await asyncio.sleep(_RESEND_SECONDS if tries else delay)
            self._record.counts["resends"] += bool(tries)
            self._note_time(intent)
            with suppress(aiohttp.ClientError, TimeoutError):
                replica = replicas[hash((body, delay, tries)) % len(replicas)]
                async with self._stage.http.post(replica.at(url), data=body, timeout=_PATIENCE) as response:
                    self._note_time(intent)
                    if response.status < 500:
                        intent.accepted |= response.status == 200
                        return

    def _note_time(self, intent):
        if intent.undated_at is not None:
            intent.undated_at.append(time.time() + self._stage.clock_error.value)

    def _spot(self, trader):
        chance = self._chance
        hook = trader.hooks[f"only-{chance.choice(trader.accounts).name}"]
        market, side = chance.choice(list(PRICES)), chance.choice(["buy", "sell"])
        size, style = self._record.new_size(trader.user, market), chance.random()
        if style < 0.4:
            return self.alert(hook, market, side, size, limit_price=limit_price(market, side, rests=style < 0.25))
        if style < 0.5 and side == "buy":
            return self.alert(hook, market, side, size * PRICES[market], quote=size * PRICES[market])
        return self.alert(hook, market, side, size)

    def _everywhere(self, trader):
        hook = trader.hooks["everywhere"]
        if self._chance.random() < 0.3:
            return self.alert(hook, "ETHUSDT", "close", None)
        return self.alert(hook, "ETHUSDT", "buy", self._record.new_size(trader.user, "ETHUSDT"))

    def _swing(self, trader):
        hook, market = trader.hooks["swing"], "BTCUSDT.P"
        action = self._chance.choices(["long", "short", "close", "part"], [5, 2, 2, 1])[0]
        size = None if action == "close" else self._record.new_size(trader.user, market)
        if action in ("close", "part"):
            return self.alert(hook, market, "close", size)
        return self.alert(hook, market, action, size, leverage=10)

    def _steer(self, trader):
        market, before = "ETHUSDT.P", self._targets.get(trader, 0)
        size = self._record.new_size(trader.user, market)
        # Sizes only grow, so some are made large, for the next target to shrink.
        size += self._chance.choice([0, 10, 20])
        self._targets[trader] = target = size * self._chance.choice([1, 1, 1, -1])
        return self.alert(trader.hooks["steer"], market, "target", target, prev_position=before, leverage=2)
