"""The tour. It acts only as a user and TradingView would, and believes only the exchanges' own books."""

import json
import re
import textwrap
from collections.abc import Callable
from decimal import Decimal

import httpx

from botsvc.common.clock import system_clock
from botsvc.sandbox.exchanges import SimAccount
from botsvc.sandbox.telegram import SimMessage
from handlers.demo.environment import DemoEnvironment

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
    def __init__(self, stage: DemoEnvironment, echo: Callable[[str], None]) -> None:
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
        self._tap("Confirm")
        await self._hear("Filled:", "bought", "BTC")

        self._echo("\n3. Link BitDAX, and make a hook for TradingView")
        stage.bitdax_account.callback_url = _url_in(await self._connect("bitdax", "dax", stage.bitdax_account))
        hook_url = _url_in(await self._say("/hook new trend dax", "Hook trend"))

        self._echo("\n4. Fire an alert, twice; it trades once, and the fill comes by BitDAX's signed callback")
        body = alert_body("buy", "ETHUSDT", "0.05")
        for _ in range(2):
            self._print("alert", f"{body}\n-> {await fire_alert(hook_url, body)}")
        await self._hear("Filled:", "bought 0.05 ETH", "hook trend")

        self._echo("\n5. Go long; the price falls; the guard warns, and one tap leads to the rescue")
        first_liquidation_price = await self._long_and_rescue()

        self._echo("\n6. Check the exchanges' own books")
        self._check_book("CoinDCX", stage.coindcx_account, "BTCUSDT", Decimal("0.00166"))
        self._check_book("BitDAX", stage.bitdax_account, "ETHUSDT", Decimal("0.05"))
        self._check_rescue(first_liquidation_price)
        return hook_url

    async def _long_and_rescue(self) -> Decimal:
        """Returns the liquidation price from before the rescue."""
        exchange, account = self._stage.coindcx, self._stage.coindcx_account
        await self._say("/long ETHUSDT 1 10x on main", "Long 1 ETH")
        self._tap("Confirm")
        await self._hear("Filled:", "ETHUSDT.P")
        first_liquidation_price = exchange.perps.positions(account)[0].liquidation_price
        self._move_price(Decimal(2360))
        await self._hear("of the way to liquidation")
        self._tap("Add")
        await self._hear("of margin to your long")
        self._tap("Confirm")
        await self._hear("Margin added")
        return first_liquidation_price

    def _check_rescue(self, first_liquidation_price: Decimal) -> None:
        held = self._stage.coindcx.perps.positions(self._stage.coindcx_account)
        if [position.quantity for position in held] != [1] or held[0].liquidation_price >= first_liquidation_price:
            raise TourFailed(f"CoinDCX should hold one long with added margin, and holds {held}.")
        moved = f"{first_liquidation_price:,.2f} to {held[0].liquidation_price:,.2f}"
        self._print("book", f"CoinDCX holds one long of 1 ETH, whose liquidation price has moved from {moved}.")

    def _move_price(self, price: Decimal) -> None:
        self._print("price", f"ETHUSDT falls to {price:,}")
        self._stage.coindcx.set_price("ETHUSDT", price)

    def _tap(self, label_part: str) -> None:
        buttons = (button for message in reversed(self._visitor.received) for button in message.buttons)
        self._print("you", f"(taps {next(button.label for button in buttons if label_part in button.label)})")
        self._visitor.tap(label_part)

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
        self._print("bot", "\n".join([message.text, " ".join(f"[{button.label}]" for button in message.buttons)]))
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
