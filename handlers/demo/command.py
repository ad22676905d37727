"""Runs `botsvc demo`: the scripted tour, and then a chat page to try the bot."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from decimal import Decimal
from functools import partial

from aiohttp import web

from botsvc.common.logs import configure_logging
from botsvc.errors import StartupError
from botsvc.sandbox.exchanges import CobidexSim, CoinDcxSim, Fault
from botsvc.sandbox.loopback import serve_on_loopback
from botsvc.sandbox.telegram import chat_page
from handlers.demo.environment import DemoEnvironment, open_demo_environment
from handlers.demo.tour import Tour, TourFailed, alert_body, fire_alert

_DRIFT_SECONDS = 2
_OUTAGE_SECONDS, _NO_BIDS_SECONDS = 45, 10
_MOVABLE_SYMBOLS = ("BTCUSDT", "ETHUSDT")
_SUGGESTIONS = (
    "/web",
    "/chart ETHUSDT.P",
    "/pnl",
    "/buy",
    "/buy BTCUSDT 0.01 @ 59000",
    "/buy BTCUSDT 0.01 sl 2%",
    "/stops",
    "/sell ETHUSDT all on dax",
    "/positions",
    "/short BTCUSDT 500 usdt 20x sl 2%",
    "/orders",
    "/balance",
    "/signals",
    "/connect paper practice",
    "/connect cobidex",
    "/guard",
    "/panic",
    "/help",
)


async def run_demo(echo: Callable[[str], None], *, once: bool, page_port: int) -> None:
    """Play the tour and then, unless `once` is set, serve the chat page until cancelled."""
    configure_logging("error")
    echo("This is a simulation. The real service runs against simulated exchanges and Telegram,")
    echo("on this machine only. No account, network or money is involved, and nothing is kept.")
    async with AsyncExitStack() as stack:
        demo = await stack.enter_async_context(open_demo_environment())
        try:
            hook_url = await Tour(demo, echo).play()
        except TourFailed as failure:
            raise StartupError(f"The tour failed. {failure}") from None
        if once:
            return
        demo.visitor.say("/use main")
        try:
            url = await stack.enter_async_context(serve_on_loopback(demo_chat_page(demo, hook_url), page_port))
        except OSError:
            raise StartupError(f"Port {page_port} cannot be used. Choose another with --port.") from None
        echo(f"\nNow try it yourself: open {url}")
        echo("There, /web opens the dashboard, and /connect the key form.")
        echo(f"Or fire an alert: curl -d 'buy BTCUSDT 0.001' {hook_url}")
        echo("Ctrl+C stops the simulation.")
        await asyncio.gather(*(each.drift(seed, _DRIFT_SECONDS) for seed, each in enumerate(demo.exchanges, 1)))


def demo_chat_page(demo: DemoEnvironment, hook_url: str) -> web.Application:
    """Build the chat page, with suggested commands, spare API keys, and buttons that drive the simulators."""
    keys = {title: (account.key, account.secret) for title, account in demo.spare_accounts.items()}
    return chat_page(demo.visitor, suggestions=_SUGGESTIONS, actions=_actions(demo, hook_url), keys=keys)


def _actions(demo: DemoEnvironment, hook_url: str) -> dict[str, Callable[[], Awaitable[str]]]:
    async def alert() -> str:
        return f"The hook answered {await fire_alert(hook_url, alert_body('buy', 'ETHUSDT', '0.05'))}"

    async def move(factor: Decimal) -> str:
        for exchange in demo.exchanges:
            for symbol in _MOVABLE_SYMBOLS:
                exchange.set_price(symbol, round(exchange.bid(symbol) * factor))
        return ", ".join(f"{symbol} is near {demo.coindcx.bid(symbol):,.0f}" for symbol in _MOVABLE_SYMBOLS)

    async def lose_reply() -> str:
        for exchange in demo.exchanges:
            exchange.heal()
            exchange.fail("place", Fault.DROP_AFTER)
            if isinstance(exchange, CoinDcxSim | CobidexSim):
                exchange.fail("perp_place", Fault.DROP_AFTER)
        return "Each exchange will take its next order, then drop the connection. Place one."

    async def outage() -> str:
        for exchange in demo.exchanges:
            exchange.fail("*", Fault.ERROR_BEFORE, times=None)
            asyncio.get_running_loop().call_later(_OUTAGE_SECONDS, exchange.heal)
        return f"Every request to an exchange fails for {_OUTAGE_SECONDS} seconds. Let prices fall through a stop."

    async def pull_bids() -> str:
        for exchange in demo.exchanges:
            for symbol in _MOVABLE_SYMBOLS:
                exchange.pull_side(symbol, "bid", round(exchange.ask(symbol) / 2))
                asyncio.get_running_loop().call_later(_NO_BIDS_SECONDS, exchange.restore_book, symbol)
        return f"For {_NO_BIDS_SECONDS} seconds, the only bids are at half the price. No stop should sell to them."

    return {
        "Fire an alert": alert,
        "Prices fall 3%": partial(move, Decimal("0.97")),
        "Prices rise 3%": partial(move, Decimal("1.03")),
        "Lose the next reply": lose_reply,
        "Exchanges go down": outage,
        "Bids vanish": pull_bids,
    }
