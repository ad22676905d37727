"""Simulates the users who are awake: they place orders, tap every confirmation twice, and accept most offers.

Nobody taps the buttons of an unknown order. A person would wait some minutes first, and the calm ends sooner, so every
order that needed a person is still unknown at the end.
"""

import asyncio
import time

from tests.faults.campaign.alerts import PLAIN_MARKETS, limit_price
from tests.faults.campaign.record import Intent
from tests.faults.campaign.service_data import amounts_in

_PREVIEW_SECONDS = 15


class ChatUsers:
    """Acts for the traders who are awake, in their chats."""

    def __init__(self, env, record, rng):
        self._env, self._record, self._rng = env, record, rng
        self._awake = [trader for trader in env.traders if not trader.is_asleep]

    async def order(self, orders, seconds):
        """Place `orders` random orders over `seconds`."""
        started, rng = time.monotonic(), self._rng
        typing_accounts = [account for trader in self._awake for account in trader.accounts]
        async with asyncio.TaskGroup() as ordering:
            for at in sorted(rng.uniform(0, seconds) for _ in range(orders)):
                await asyncio.sleep(started + at - time.monotonic())
                account, side, market = (rng.choice(each) for each in (typing_accounts, ["buy", "sell"], PLAIN_MARKETS))
                rest = rng.choice(["", f"@ {limit_price(market, side, rests=True)}"])
                if account.has_perpetuals and rng.random() < 0.2:
                    side, market, rest = "long", "BTCUSDT.P", "10x"
                ordering.create_task(self.place(account, side, market, rest, gap=rng.choice([0, 0, 0.05, 1])))

    async def place(self, account, action, market, rest="", gap=0):
        """Type one order, record its intent, and tap Confirm twice, `gap` seconds apart."""
        user = account.user
        intent = Intent([account], market, action, self._record.new_size(user, market))
        self._record.intents.append(intent)
        question = user.say(f"/{action} {market} {intent.size} {rest} on {account.name}")
        headline = f"{action.title()} {intent.size.normalize():f} {market[:3]} at"

        def preview():
            return next((each for each in user.chat.messages[question.id :] if each.text.startswith(headline)), None)

        await user.chat.changes.until(preview, _PREVIEW_SECONDS)
        if message := preview():
            await self._tap_twice(user, message, gap)
            await user.chat.changes.until(lambda: message.edited, _PREVIEW_SECONDS)
            intent.accepted = message.text.startswith("Confirmed:")

    async def answer(self):
        """Accept most offers, until cancelled."""
        async with asyncio.TaskGroup() as answering:
            for trader in self._awake:
                answering.create_task(self._read(trader, answering))

    async def _read(self, trader, answering):
        chat, read = trader.user.chat, 0
        while True:
            await chat.changes.until(lambda read=read: len(chat.messages) > read)
            for message in chat.messages[read:]:
                if message.text.startswith("❔") and message.id % 3:
                    self._record_offer(trader, message.text)
                    answering.create_task(self._tap_twice(trader.user, message, 0))
            read = len(chat.messages)

    def _record_offer(self, trader, text):
        """Record that an offer is being accepted, which delivers its alert again and may hand over a position."""
        for account in (each for each in trader.accounts if f"{each.name} (" in text):
            for market in (each for each in ("BTCUSDT.P", "ETHUSDT.P") if each[:3] in text):
                if "takes it over" in text:
                    self._record.takeovers[account, market].append(time.time())
                for intent in self._record.intents:
                    if intent.market == market and account in intent.accounts and intent.size in amounts_in(text):
                        intent.settled_at = max(intent.settled_at, time.time() + _PREVIEW_SECONDS)

    async def _tap_twice(self, user, message, gap):
        """Tap a message's first button twice, and have Telegram deliver the first tap again."""
        data = message.buttons[0].data
        first = user.tap_data(data, message)
        await asyncio.sleep(gap)
        user.tap_data(data, message)
        self._env.world.telegram.redeliver(first.update)
