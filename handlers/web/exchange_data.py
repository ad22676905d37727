"""Reads balances and positions from exchanges for the dashboard.

A slow or broken exchange affects only its own accounts.
"""

import asyncio
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

from botsvc.domain.accounts import Health
from botsvc.domain.amounts import ZERO
from botsvc.domain.errors import Refusal
from botsvc.domain.markets import MarketKind
from botsvc.domain.web_auth import ExchangeRequest
from botsvc.services.commands.positions import Portfolio
from botsvc.services.portfolio.balances import Wallet
from botsvc.services.portfolio.overview import AccountStatus
from handlers.web.sessions import SignedInRequest

# The timeout for each account. It is longer than the wait for a price list, so that when another exchange's prices are
# slow, only the valuation is lost and not the balance.
_TIMEOUT_SECONDS = 4
_MAX_NAMED_ASSETS = 4


@dataclass(frozen=True)
class PortfolioValue:
    """The total value of a user's real or paper wallets, and its split by asset."""

    is_paper: bool
    total: Decimal
    # False when a wallet could not be read, or a coin has no price.
    is_complete: bool
    # In percent: the largest assets, and then the rest as one.
    shares: dict[str, Decimal]


async def wallets(ctx: SignedInRequest) -> list[Wallet]:
    """Read the wallets of all of the user's accounts. An account that cannot be read gets one with a `failure`."""
    runtime, user = ctx.runtime, ctx.user

    async def read(status: AccountStatus) -> list[Wallet]:
        account, failure = status.account, "Its key is refused."
        if account.health is not Health.KEY_REFUSED:
            try:
                async with asyncio.timeout(_TIMEOUT_SECONDS):
                    return await runtime.balance_service.of_user(user, account.name, user.preferences.currency)
            except TimeoutError:
                failure = _too_slow(status)
            # The account was disconnected a moment ago.
            except Refusal:
                return []
        is_paper = runtime.account_service.exchange(account.exchange).is_paper
        return [Wallet(status.label, MarketKind.SPOT, is_paper, failure=failure)]

    statuses = await runtime.overview.status(user)
    if statuses:
        await ctx.check_rate_limit(ExchangeRequest.BALANCES)
    return [wallet for each in await asyncio.gather(*map(read, statuses)) for wallet in each]


def portfolio_values(all_wallets: Sequence[Wallet]) -> list[PortfolioValue]:
    """Return the value of the real wallets and then of the paper wallets, omitting a kind that the user lacks."""
    groups = ([wallet for wallet in all_wallets if wallet.is_paper is is_paper] for is_paper in (False, True))
    return [_portfolio_value(group) for group in groups if group]


async def positions(ctx: SignedInRequest) -> Portfolio:
    """Read the user's positions, nearest to liquidation first.

    An account that account sync knows to have no positions is not read.
    """

    async def read(status: AccountStatus) -> Portfolio:
        try:
            async with asyncio.timeout(_TIMEOUT_SECONDS):
                return await ctx.runtime.position_commands.of_account(status.account)
        except TimeoutError:
            return Portfolio([], [(status.label, _too_slow(status))])

    statuses = await ctx.runtime.overview.status(ctx.user)
    to_read = [each for each in statuses if each.positions or each.unread or each.account.health is not Health.OK]
    if to_read:
        await ctx.check_rate_limit(ExchangeRequest.POSITIONS)
    parts = await asyncio.gather(*map(read, to_read))
    details = [each for part in parts for each in part.holdings]
    details.sort(key=lambda each: (-round(each.risk.percent) if each.risk else 0, each.position.id))
    return Portfolio(details, [each for part in parts for each in part.unread])


def _portfolio_value(group: Sequence[Wallet]) -> PortfolioValue:
    values: dict[str, Decimal] = defaultdict(Decimal)
    for wallet in group:
        for asset, value in wallet.values.items():
            values[asset] += value
    total = sum(values.values(), ZERO)
    ranked = sorted(((asset, value) for asset, value in values.items() if value > 0), key=lambda each: -each[1])
    if len(ranked) > _MAX_NAMED_ASSETS + 1:
        ranked[_MAX_NAMED_ASSETS:] = [("Others", sum((value for _, value in ranked[_MAX_NAMED_ASSETS:]), ZERO))]
    positive_total = sum((value for _, value in ranked), ZERO)
    return PortfolioValue(
        is_paper=group[0].is_paper,
        total=total,
        is_complete=not any(wallet.failure or len(wallet.values) < len(wallet.balances) for wallet in group),
        shares={asset: value / positive_total * 100 for asset, value in ranked},
    )


def _too_slow(status: AccountStatus) -> str:
    return f"{status.label.exchange_title} did not answer within {_TIMEOUT_SECONDS} seconds."
