"""The users' part in chat: they order with a nervous thumb, and answer what the bot asks."""

import asyncio
import re
import time
from decimal import Decimal

from tests.faults.campaign.alerts import PRICES, limit_price
from tests.faults.campaign.record import Intent

_PREVIEW_SECONDS = 15
# Longer than an exchange sits on a request before it acts.
_CHECKING_SECONDS = 3
# An unknown order that did reach its exchange is left for the service to find, for this long.
_FINDING_SECONDS = 45


class People:
    def __init__(self, stage, record, chance):
        self._stage, self._record, self._chance = stage, record, chance

    async def order(self, orders, seconds):
        started, chance = time.monotonic(), self._chance
        # The rest only ever tap, so nothing that they say can wake the service for them.
        talkers = self._stage.accounts[: -len(self._stage.accounts) // 4]
        async with asyncio.TaskGroup() as ordering:
            for at in sorted(chance.uniform(0, seconds) for _ in range(orders)):
                await asyncio.sleep(started + at - time.monotonic())
                account, side, market = (chance.choice(each) for each in (talkers, ["buy", "sell"], list(PRICES)))
                rest = chance.choice(["", f"@ {limit_price(market, side, rests=True)}"])
                if account.has_perpetuals and chance.random() < 0.2:
                    side, market, rest = "long", "BTCUSDT.P", "10x"
                ordering.create_task(self.place(account, side, market, rest, gap=chance.choice([0, 0, 0.05, 1])))

    async def place(self, account, action, market, rest="", gap=0):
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
        """Until cancelled."""
        async with asyncio.TaskGroup() as answering:
            for trader in self._stage.traders:
                answering.create_task(self._read(trader, answering))

    async def _read(self, trader, answering):
        chat, read = trader.user.chat, 0
        while True:
            await chat.changes.until(lambda read=read: len(chat.messages) > read)
            for message in chat.messages[read:]:
                if message.text.startswith("❓ Unknown") and message.buttons:
                    answering.create_task(self._check(trader, message))
                elif message.text.startswith("❔") and message.id % 3:
                    answering.create_task(self._tap_twice(trader.user, message, 0))
            read = len(chat.messages)

    async def _tap_twice(self, user, message, gap):
        """And Telegram delivers the first of them again."""
        data = message.buttons[0].data
        first = user.tap_data(data, message)
        await asyncio.sleep(gap)
        user.tap_data(data, message)
        self._stage.world.telegram.redeliver(first.update)

    async def _check(self, trader, message):
        """An unknown order shuts its market to entries, so the user looks on the exchange, and says what is there."""
        await asyncio.sleep(_CHECKING_SECONDS)
        number, market, name = re.search(r"^#(\d+) · (\S+) · (\w+)", message.text, re.MULTILINE).groups()
        amount = Decimal(re.search(r"\d[\d,.]*", message.text)[0].replace(",", ""))
        by_value = " for " in message.text.partition("\n")[0]

        def is_it(taken):
            order = taken.order
            if (taken.account.user, taken.account.name, taken.market) != (trader.user, name, market) or taken.by_hand:
                return False
            if by_value:
                return order.price is None and abs(order.quantity * order.average_price / amount - 1) < 0.005
            return order.quantity == amount

        was_placed = any(map(is_it, self._record.taken))
        await asyncio.sleep(_FINDING_SECONDS * was_placed)
        if any(f"#{number} · " in each.text and "🔎" in each.text for each in trader.user.chat.messages[message.id :]):
            return
        data = message.buttons[0 if was_placed else 1].data
        # A tap that a crash has swallowed keeps its spinner, and is made again.
        while not (tap := trader.user.tap_data(data, message)).answered:
            await asyncio.sleep(_CHECKING_SECONDS)
            if tap.answered and not any("database" in each.text for each in trader.user.chat.messages[-3:]):
                return
