"""Checks that each exchange is reachable, by reading its public market lists through its adapter. No key is used."""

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
    """Check that an exchange lists its markets. A problem is a failure only if some account uses the exchange."""
    counts = await asyncio.gather(*(_count_markets(exchange, kind, seconds) for kind in exchange.venues))
    results = dict(zip(exchange.venues, counts, strict=True))
    reasons = {kind.markets: result for kind, result in results.items() if isinstance(result, str)}
    if not reasons and any(counts):
        return ok(f"Lists {listed([f'{count:,} {kind.markets}' for kind, count in results.items()], 'and')}.")
    explanation = " ".join(dict.fromkeys(reasons.values()))
    text = f"Its {listed(list(reasons), 'and')} cannot be read. {explanation}" if reasons else "It lists no markets."
    accounts = await accounts_on(exchange.profile.name)
    usage = {None: "", 0: " No account uses it."}.get(accounts, f" It serves {counted(accounts or 0, 'account')}.")
    fix = (
        "See whether it is down, or refuses this server's address or country. "
        f"Check the firewall, and any BOTSVC_PROXY_URL or BOTSVC_{exchange.profile.name.upper()}_*_URL that you set."
    )
    return problem(text + usage, fix, is_failure=bool(accounts))


async def _count_markets(exchange: Exchange, kind: MarketKind, seconds: float) -> int | str:
    """Return the number of markets of one kind, or the reason that they cannot be read."""
    try:
        async with asyncio.timeout(seconds):
            return sum(1 for _ in await exchange.venues[kind].markets())
    except TimeoutError:
        return f"{exchange.profile.title} did not answer in {duration(seconds)}."
    except ExchangeError as error:
        return str(error)
