"""Simulates users in chat: they place orders, tap every confirmation twice, and answer the bot's questions."""

import asyncio
import re
import time
from decimal import Decimal

from tests.faults.campaign.alerts import PRICES, limit_price
from tests.faults.campaign.record import Intent

_PREVIEW_SECONDS = 15
# Longer than an exchange delays a request before it acts.
_CHECKING_SECONDS = 3
# An unknown order that did reach its exchange is left for the service to find, for this long.
_FINDING_SECONDS = 45


class ChatUsers:
    """Acts for all the traders in their chats."""

    def __init__(self, env, record, rng):
        self._env, self._record, self._rng = env, record, rng

    async def order(self, orders, seconds):
        """Place `orders` random orders over `seconds`."""
        started, rng = time.monotonic(), self._rng
        # The other users only ever tap, so no message of theirs can prompt the service to act for them.
        typing_accounts = self._env.accounts[: -len(self._env.accounts) // 4]
        async with asyncio.TaskGroup() as ordering:
            for at in sorted(rng.uniform(0, seconds) for _ in range(orders)):
                await asyncio.sleep(started + at - time.monotonic())
                account, side, market = (rng.choice(each) for each in (typing_accounts, ["buy", "sell"], list(PRICES)))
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
        """Resolve unknown orders and accept most offers, until cancelled."""
        async with asyncio.TaskGroup() as answering:
            for trader in self._env.traders:
                answering.create_task(self._read(trader, answering))

    async def _read(self, trader, answering):
        chat, read = trader.user.chat, 0
        while True:
            await chat.changes.until(lambda read=read: len(chat.messages) > read)
            for message in chat.messages[read:]:
                if message.text.startswith("❓ Unknown") and message.buttons:
                    answering.create_task(self._resolve_unknown(trader, message))
                elif message.text.startswith("❔") and message.id % 3:
                    answering.create_task(self._tap_twice(trader.user, message, 0))
            read = len(chat.messages)

    async def _tap_twice(self, user, message, gap):
        """Tap a message's first button twice, and have Telegram deliver the first tap again."""
        data = message.buttons[0].data
        first = user.tap_data(data, message)
        await asyncio.sleep(gap)
        user.tap_data(data, message)
        self._env.world.telegram.redeliver(first.update)

    async def _resolve_unknown(self, trader, message):
        """Check on the exchange whether an unknown order was placed, and tap the matching button.

        A user has to, because an unknown order blocks entries in its market.
        """
        await asyncio.sleep(_CHECKING_SECONDS)
        number, market, name = re.search(r"^#(\d+) · (\S+) · (\w+)", message.text, re.MULTILINE).groups()
        amount = Decimal(re.search(r"\d[\d,.]*", message.text)[0].replace(",", ""))
        by_value = " for " in message.text.partition("\n")[0]

        def matches(placed):
            order = placed.order
            if (placed.account.user, placed.account.name, placed.market) != (
                trader.user,
                name,
                market,
            ) or placed.manual:
                return False
            if by_value:
                return order.price is None and abs(order.quantity * order.average_price / amount - 1) < 0.005
            return order.quantity == amount

        was_placed = any(map(matches, self._record.exchange_orders))
        await asyncio.sleep(_FINDING_SECONDS * was_placed)
        if any(f"#{number} · " in each.text and "🔎" in each.text for each in trader.user.chat.messages[message.id :]):
            return
        data = message.buttons[0 if was_placed else 1].data
        # A tap that was lost in a crash keeps its spinner, so the user taps again.
        while not (tap := trader.user.tap_data(data, message)).answered:
            await asyncio.sleep(_CHECKING_SECONDS)
            if tap.answered and not any("database" in each.text for each in trader.user.chat.messages[-3:]):
                return
