"""The two things that the dashboard has to ask exchanges for. A slow or broken one spoils only its own accounts."""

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

# Longer than a price list is waited for, so that another exchange's silence costs a value and not a balance.
_PATIENCE_SECONDS = 4
_NAMED_ASSETS = 4


@dataclass(frozen=True)
class PortfolioValue:
    is_paper: bool
    total: Decimal
    # False when a wallet could not be read, or a coin has no price.
    is_whole: bool
    # In percent: the largest assets, and then the rest as one.
    shares: dict[str, Decimal]


async def wallets(visit: SignedInRequest) -> list[Wallet]:
    runtime, user = visit.runtime, visit.user

    async def read(status: AccountStatus) -> list[Wallet]:
        account, failure = status.account, "Its key is refused."
        if account.health is not Health.KEY_REFUSED:
            try:
                async with asyncio.timeout(_PATIENCE_SECONDS):
                    return await runtime.balance_service.of_user(user, account.name, user.preferences.currency)
            except TimeoutError:
                failure = _too_slow(status)
            # It was disconnected a moment ago.
            except Refusal:
                return []
        is_paper = runtime.account_service.exchange(account.exchange).is_paper
        return [Wallet(status.label, MarketKind.SPOT, is_paper, failure=failure)]

    statuses = await runtime.overview.status(user)
    if statuses:
        await visit.check_rate_limit(ExchangeRequest.BALANCES)
    return [wallet for each in await asyncio.gather(*map(read, statuses)) for wallet in each]


def portfolio_values(every: Sequence[Wallet]) -> list[PortfolioValue]:
    """Real money, and then paper money; those that the user has."""
    groups = ([wallet for wallet in every if wallet.is_paper is is_paper] for is_paper in (False, True))
    return [_worth(group) for group in groups if group]


async def positions(visit: SignedInRequest) -> Portfolio:
    """The nearest to liquidation first. An account that its watcher sees to be flat is not asked."""

    async def read(status: AccountStatus) -> Portfolio:
        try:
            async with asyncio.timeout(_PATIENCE_SECONDS):
                return await visit.runtime.position_commands.of_account(status.account)
        except TimeoutError:
            return Portfolio([], [(status.label, _too_slow(status))])

    statuses = await visit.runtime.overview.status(visit.user)
    wanted = [each for each in statuses if each.positions or each.unread or each.account.health is not Health.OK]
    if wanted:
        await visit.check_rate_limit(ExchangeRequest.POSITIONS)
    parts = await asyncio.gather(*map(read, wanted))
    holdings = [each for part in parts for each in part.holdings]
    holdings.sort(key=lambda each: (-round(each.risk.percent) if each.risk else 0, each.position.id))
    return Portfolio(holdings, [each for part in parts for each in part.unread])


def _worth(group: Sequence[Wallet]) -> PortfolioValue:
    values: dict[str, Decimal] = defaultdict(Decimal)
    for wallet in group:
        for asset, value in wallet.values.items():
            values[asset] += value
    total = sum(values.values(), ZERO)
    ranked = sorted(((asset, value) for asset, value in values.items() if value > 0), key=lambda each: -each[1])
    if len(ranked) > _NAMED_ASSETS + 1:
        ranked[_NAMED_ASSETS:] = [("Others", sum((value for _, value in ranked[_NAMED_ASSETS:]), ZERO))]
    held = sum((value for _, value in ranked), ZERO)
    return PortfolioValue(
        is_paper=group[0].is_paper,
        total=total,
        is_whole=not any(wallet.failure or len(wallet.values) < len(wallet.balances) for wallet in group),
        shares={asset: value / held * 100 for asset, value in ranked},
    )


def _too_slow(status: AccountStatus) -> str:
    return f"{status.label.exchange_title} did not answer within {_PATIENCE_SECONDS} seconds."
