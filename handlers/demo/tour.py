"""The demo's scripted tour.

It acts only as a user and TradingView would, and checks the results against the simulated exchanges' own records.
"""

import json
import re
import textwrap
from collections.abc import Callable
from decimal import Decimal

import httpx

from botsvc.common.clock import system_clock
from botsvc.sandbox.exchanges import Fault, SimAccount
from botsvc.sandbox.telegram import SimMessage
from handlers.demo.environment import DemoEnvironment

_WIDTH = 100
_REPLY_TIMEOUT_SECONDS = 20


class TourFailed(Exception):
    """The bot or an exchange did not do what the tour expected."""


async def fire_alert(hook_url: str, body: str) -> str:
    """Post an alert to a hook, and return the reply's status and body as one line."""
    async with httpx.AsyncClient(trust_env=False) as client:
        response = await client.post(hook_url, content=body)
    return f"{response.status_code} {response.text}"


def alert_body(action: str, symbol: str, quantity: str) -> str:
    fired_at = system_clock().strftime("%Y-%m-%dT%H:%M:%SZ")
    return json.dumps({"action": action, "symbol": symbol, "quantity": quantity, "fired_at": fired_at})


class Tour:
    """Plays a scripted session with the bot, and prints the conversation."""

    def __init__(self, demo: DemoEnvironment, echo: Callable[[str], None]) -> None:
        self._demo = demo
        self._user = demo.visitor
        self._echo = echo

    async def play(self) -> str:
        """Run every step, and return the URL of the hook that the tour created."""
        demo = self._demo
        self._echo("\n1. Link an account")
        await self._connect("coindcx", "main", demo.coindcx_account)

        self._echo("\n2. Buy from chat; the fill comes by CoinDCX's private stream")
        await self._say("/buy BTCUSDT 100 usdt", "Nothing is sent until you confirm")
        self._tap("Confirm")
        await self._expect("Filled:", "bought", "BTC")

        self._echo("\n3. Link BitDAX, and make a hook for TradingView")
        demo.bitdax_account.callback_url = _url_in(await self._connect("bitdax", "dax", demo.bitdax_account))
        hook_url = _url_in(await self._say("/hook new trend dax", "Hook trend"))

        self._echo("\n4. Fire an alert, twice; it trades once, and the fill comes by BitDAX's signed callback")
        body = alert_body("buy", "ETHUSDT", "0.05")
        for _ in range(2):
            self._print("alert", f"{body}\n-> {await fire_alert(hook_url, body)}")
        await self._expect("Filled:", "bought 0.05 ETH", "hook trend")

        self._echo("\n5. Go long; the price falls; the guard warns, and one tap leads to the rescue")
        first_liquidation_price = await self._long_and_rescue()

        self._echo("\n6. Check the exchanges' own books")
        self._check_order("CoinDCX", demo.coindcx_account, "BTCUSDT", Decimal("0.00166"))
        self._check_order("BitDAX", demo.bitdax_account, "ETHUSDT", Decimal("0.05"))
        self._check_rescue(first_liquidation_price)

        self._echo("\n7. A stop is reached during an outage; it sells when the exchange is back, with no tap")
        await self._stop_through_outage()
        return hook_url

    async def _long_and_rescue(self) -> Decimal:
        """Open a long, drop the price, and add margin. Return the liquidation price from before the rescue."""
        exchange, account = self._demo.coindcx, self._demo.coindcx_account
        await self._say("/long ETHUSDT 1 10x on main", "Long 1 ETH")
        self._tap("Confirm")
        await self._expect("Filled:", "ETHUSDT.P")
        first_liquidation_price = exchange.perps.positions(account)[0].liquidation_price
        self._move_price("ETHUSDT", Decimal(2360))
        await self._expect("of the way to liquidation")
        self._tap("Add")
        await self._expect("of margin to your long")
        self._tap("Confirm")
        await self._expect("Margin added")
        return first_liquidation_price

    def _check_rescue(self, first_liquidation_price: Decimal) -> None:
        positions = self._demo.coindcx.perps.positions(self._demo.coindcx_account)
        if [position.quantity for position in positions] != [1] or positions[
            0
        ].liquidation_price >= first_liquidation_price:
            raise TourFailed(f"CoinDCX should hold one long with added margin, and holds {positions}.")
        moved = f"{first_liquidation_price:,.2f} to {positions[0].liquidation_price:,.2f}"
        self._print("book", f"CoinDCX holds one long of 1 ETH, whose liquidation price has moved from {moved}.")

    async def _stop_through_outage(self) -> None:
        """Buy with a stop, drop the price while the account cannot be reached, and then end the outage."""
        exchange, account = self._demo.coindcx, self._demo.coindcx_account
        savings, first_price = account.totals["BTC"], round(exchange.bid("BTCUSDT"), -2)
        await self._say("/buy BTCUSDT 0.01 sl 58000 on main", "Nothing is sent until you confirm")
        self._tap("Confirm")
        await self._expect("Held by me", "58,000")
        self._print("fault", "CoinDCX's trading API goes down. Its prices still come.")
        for operation in ("balances", "place"):
            exchange.fail(operation, Fault.ERROR_BEFORE, times=None)
        self._move_price("BTCUSDT", Decimal(57_900))
        await self._expect("has NOT happened")
        self._print("fault", "CoinDCX is back.")
        exchange.heal()
        await self._expect("Stop-loss hit: sold 0.01 BTC")
        sales = [order.filled for order in account.orders if order.side == "sell"]
        if sales != [Decimal("0.01")] or account.totals["BTC"] != savings:
            raise TourFailed(f"CoinDCX should hold one sale of 0.01 BTC, and holds {sales}.")
        self._print("book", f"CoinDCX holds one sale, of 0.01 BTC. The account's other {savings} BTC is untouched.")
        exchange.set_price("BTCUSDT", first_price)

    def _move_price(self, symbol: str, price: Decimal) -> None:
        self._print("price", f"{symbol} falls to {price:,}")
        self._demo.coindcx.set_price(symbol, price)

    def _tap(self, label_part: str) -> None:
        buttons = (button for message in reversed(self._user.received) for button in message.buttons)
        self._print("you", f"(taps {next(button.label for button in buttons if label_part in button.label)})")
        self._user.tap(label_part)

    async def _connect(self, exchange: str, name: str, account: SimAccount) -> SimMessage:
        self._print("you", f"/connect {exchange} {name} <key> <secret>")
        message = self._user.say(f"/connect {exchange} {name} {account.key} {account.secret}")
        reply = await self._expect(f"Linked {name}")
        if not message.deleted:
            raise TourFailed("The message with the key was not deleted.")
        return reply

    async def _say(self, text: str, expected: str) -> SimMessage:
        self._print("you", text)
        self._user.say(text)
        return await self._expect(expected)

    async def _expect(self, *parts: str) -> SimMessage:
        try:
            message = await self._user.expect(*parts, timeout=_REPLY_TIMEOUT_SECONDS)
        except AssertionError as error:
            raise TourFailed(str(error)) from None
        self._print("bot", "\n".join([message.text, " ".join(f"[{button.label}]" for button in message.buttons)]))
        return message

    def _check_order(self, title: str, account: SimAccount, symbol: str, quantity: Decimal) -> None:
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
