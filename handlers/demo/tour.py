"""The tour. It acts only as a user and TradingView would, and believes only the exchanges' own books."""

import json
import re
import textwrap
from collections.abc import Callable
from decimal import Decimal

import httpx

from botsvc.clock import system_clock
from botsvc.sandbox.exchanges import SimAccount
from botsvc.sandbox.telegram import SimMessage
from handlers.demo.stage import Stage

_WIDTH = 100
_PATIENCE_SECONDS = 20


class TourFailed(Exception):
    pass


async def fire_alert(hook_url: str, body: str) -> str:
    async with httpx.AsyncClient(trust_env=False) as client:
        response = await client.post(hook_url, content=body)
    return f"{response.status_code} {response.text}"


def alert_body(action: str, symbol: str, quantity: str) -> str:
    fired_at = system_clock().strftime("%Y-%m-%dT%H:%M:%SZ")
    return json.dumps({"action": action, "symbol": symbol, "quantity": quantity, "fired_at": fired_at})


class Tour:
    def __init__(self, stage: Stage, echo: Callable[[str], None]) -> None:
        self._stage = stage
        self._visitor = stage.visitor
        self._echo = echo

    async def play(self) -> str:
        """Returns the URL of the hook that it made."""
        stage = self._stage
        self._echo("\n1. Link an account")
        await self._connect("coindcx", "main", stage.coindcx_account)

        self._echo("\n2. Buy from chat; the fill comes by CoinDCX's private stream")
        await self._say("/buy BTCUSDT 100 usdt", "Nothing is sent until you confirm")
        self._print("you", f"(taps {self._visitor.received[-1].buttons[0].label})")
        self._visitor.tap("Confirm")
        await self._hear("Filled:", "bought", "BTC")

        self._echo("\n3. Link BitDAX, and make a hook for TradingView")
        stage.bitdax_account.callback_url = _url_in(await self._connect("bitdax", "dax", stage.bitdax_account))
        hook_url = _url_in(await self._say("/hook new trend dax", "Hook trend"))

        self._echo("\n4. Fire an alert, twice; it trades once, and the fill comes by BitDAX's signed callback")
        body = alert_body("buy", "ETHUSDT", "0.05")
        for _ in range(2):
            self._print("alert", f"{body}\n-> {await fire_alert(hook_url, body)}")
        await self._hear("Filled:", "bought 0.05 ETH", "hook trend")

        self._echo("\n5. Check the exchanges' own books")
        self._check_book("CoinDCX", stage.coindcx_account, "BTCUSDT", Decimal("0.00166"))
        self._check_book("BitDAX", stage.bitdax_account, "ETHUSDT", Decimal("0.05"))
        return hook_url

    async def _connect(self, exchange: str, name: str, account: SimAccount) -> SimMessage:
        self._print("you", f"/connect {exchange} {name} <key> <secret>")
        message = self._visitor.say(f"/connect {exchange} {name} {account.key} {account.secret}")
        reply = await self._hear(f"Linked {name}")
        if not message.deleted:
            raise TourFailed("The message with the key was not deleted.")
        return reply

    async def _say(self, text: str, expected: str) -> SimMessage:
        self._print("you", text)
        self._visitor.say(text)
        return await self._hear(expected)

    async def _hear(self, *parts: str) -> SimMessage:
        try:
            message = await self._visitor.expect(*parts, timeout=_PATIENCE_SECONDS)
        except AssertionError as silence:
            raise TourFailed(str(silence)) from None
        self._print("bot", message.text)
        return message

    def _check_book(self, title: str, account: SimAccount, symbol: str, quantity: Decimal) -> None:
        found = [(order.symbol, order.side, order.filled) for order in account.orders]
        if found != [(symbol, "buy", quantity)]:
            raise TourFailed(f"{title} should hold one filled buy of {quantity} {symbol}, and holds {found}.")
        self._print("book", f"{title} holds exactly one order: buy {quantity} {symbol}, filled.")

    def _print(self, speaker: str, text: str) -> None:
        lines = [
            part
            for line in filter(None, text.splitlines())
            for part in textwrap.wrap(line, _WIDTH, break_long_words=False, break_on_hyphens=False)
        ]
        self._echo(f"  {speaker:>5} | " + "\n        | ".join(lines))


def _url_in(message: SimMessage) -> str:
    found = re.search(r"http://\S+/hooks/\S+", message.text)
    if found is None:
        raise TourFailed(f"The bot gave no URL in: {message.text}")
    return found[0]
