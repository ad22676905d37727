"""An exchange's public lists of markets, read by its own adapter. No key is used."""

import asyncio
from collections.abc import Awaitable, Callable

from botsvc.domain.amounts import duration
from botsvc.domain.errors import listed
from botsvc.domain.markets import MarketKind
from botsvc.exchanges.errors import ExchangeError
from botsvc.exchanges.ports import Exchange
from handlers.doctor.findings import Finding, counted, ok, problem


async def check_exchange(
    exchange: Exchange, accounts_on: Callable[[str], Awaitable[int | None]], seconds: float
) -> Finding:
    lists = await asyncio.gather(*(_count_markets(exchange, kind, seconds) for kind in exchange.venues))
    results = dict(zip(exchange.venues, lists, strict=True))
    reasons = {kind.markets: result for kind, result in results.items() if isinstance(result, str)}
    if not reasons and any(lists):
        return ok(f"Lists {listed([f'{count:,} {kind.markets}' for kind, count in results.items()], 'and')}.")
    why = " ".join(dict.fromkeys(reasons.values()))
    text = f"Its {listed(list(reasons), 'and')} cannot be read. {why}" if reasons else "It lists no markets."
    accounts = await accounts_on(exchange.profile.name)
    use = {None: "", 0: " No account uses it."}.get(accounts, f" It serves {counted(accounts or 0, 'account')}.")
    mend = (
        "See whether it is down, or refuses this server's address or country. "
        f"Check the firewall, and any BOTSVC_{exchange.profile.name.upper()}_*_URL that you set."
    )
    return problem(text + use, mend, is_failure=bool(accounts))


async def _count_markets(exchange: Exchange, kind: MarketKind, seconds: float) -> int | str:
    """Or why they cannot be read."""
    try:
        async with asyncio.timeout(seconds):
            return sum(1 for _ in await exchange.venues[kind].markets())
    except TimeoutError:
        return f"{exchange.profile.title} did not answer in {duration(seconds)}."
    except ExchangeError as error:
        return str(error)
