"""Starts the real service against the simulators, with its data in a temporary folder."""

import tempfile
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass

from botsvc.config import PREFIX, load_settings
from botsvc.sandbox.exchanges import BitdaxSim, CobidexSim, CoinDcxSim, CoinstoreSim, ExchangeSim, SimAccount
from botsvc.sandbox.telegram import SimUser, TelegramSim
from handlers.app import running

_VISITOR_ID = 1001


@dataclass(frozen=True)
class DemoEnvironment:
    """The demo's simulators and accounts. `visitor` is the simulated Telegram user, who is an admin."""

    visitor: SimUser
    coindcx: CoinDcxSim
    coindcx_account: SimAccount
    bitdax: BitdaxSim
    bitdax_account: SimAccount
    exchanges: tuple[ExchangeSim, ...]
    # Accounts that the tour does not use, left for the user to link. Keyed by the exchange's title.
    spare_accounts: dict[str, SimAccount]


@asynccontextmanager
async def open_demo_environment() -> AsyncIterator[DemoEnvironment]:
    async with AsyncExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="botsvc-demo-"))
        telegram = await stack.enter_async_context(TelegramSim().running())
        coindcx = await stack.enter_async_context(CoinDcxSim().running())
        bitdax = await stack.enter_async_context(BitdaxSim().running())
        cobidex = await stack.enter_async_context(CobidexSim().running())
        coinstore = await stack.enter_async_context(CoinstoreSim().running())
        # Neither the environment nor .env is read, so a real token or database is never touched.
        values = {"DATA_DIR": folder, "PORT": "0", "ADMINS": str(_VISITOR_ID)}
        values |= telegram.settings | coindcx.settings | bitdax.settings | cobidex.settings | coinstore.settings
        await stack.enter_async_context(
            running(load_settings({PREFIX + name: value for name, value in values.items()}))
        )
        by_title = {"Cobidex": cobidex, "CoinDCX": coindcx, "Coinstore": coinstore, "BitDAX": bitdax}
        yield DemoEnvironment(
            visitor=telegram.user(_VISITOR_ID, "Visitor"),
            coindcx=coindcx,
            coindcx_account=coindcx.open_account(),
            bitdax=bitdax,
            bitdax_account=bitdax.open_account(),
            exchanges=tuple(by_title.values()),
            spare_accounts={title: exchange.open_account() for title, exchange in by_title.items()},
        )
