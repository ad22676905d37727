"""Reads the balances of a user's accounts, and values them."""

import asyncio
from dataclasses import dataclass, field
from decimal import Decimal

from botsvc.domain.accounts import Account, AccountLabel, User
from botsvc.domain.errors import Refusal
from botsvc.domain.markets import Balance, MarketKind
from botsvc.exchanges.errors import ExchangeError, Rejected
from botsvc.services.base.account_lookup import linked_accounts
from botsvc.services.base.connections import AccountConnections
from botsvc.services.base.context import ServiceContext
from botsvc.services.market_data.conversion import conversion_rates


@dataclass(frozen=True)
class Wallet:
    """One account's balances in one kind of market, or the reason why they could not be read."""

    account: AccountLabel
    kind: MarketKind
    is_paper: bool
    # The most valuable first, and none that is empty.
    balances: list[Balance] = field(default_factory=list)
    # The value of each asset that has a price.
    values: dict[str, Decimal] = field(default_factory=dict)
    # Why it could not be read.
    failure: str | None = None


class BalanceService:
    """Reads a user's wallets from the exchanges."""

    def __init__(self, context: ServiceContext, account_conns: AccountConnections) -> None:
        self._context = context
        self._account_conns = account_conns

    async def of_user(self, user: User, account_name: str | None = None, currency: str | None = None) -> list[Wallet]:
        """Return the wallets of all the user's accounts, or of the named one; valued only if `currency` is given."""
        chosen = await self._context.db.read(linked_accounts, user, account_name)
        by_account = await asyncio.gather(*(self._of_account(account, currency) for account in chosen))
        return [wallet for wallets in by_account for wallet in wallets]

    async def _of_account(self, account: Account, currency: str | None) -> list[Wallet]:
        """Return the account's wallets, stopping at the first that cannot be read.

        Margin has no wallet, because its orders draw on the spot one. A wallet after the first is left out if it is
        empty, or if the exchange rejects the request, as when the key has no access to it.
        """
        exchange, label = self._context.exchanges[account.exchange], self._context.label(account)
        wallets: list[Wallet] = []
        for kind in (kind for kind in exchange.venues if kind is not MarketKind.MARGIN):
            try:
                balances = await (await self._account_conns.get(account.id, kind)).session.balances()
            except (ExchangeError, Refusal) as error:
                if not wallets or not isinstance(error, Rejected):
                    wallets.append(Wallet(label, kind, exchange.profile.is_paper, failure=str(error)))
                break
            non_empty = {each.asset: each for each in balances if each.total}
            rates = await conversion_rates(self._context, non_empty, currency, account.exchange) if currency else {}
            values = {asset: each.total * rates[asset] for asset, each in non_empty.items() if asset in rates}
            if non_empty or not wallets:
                ranked = sorted(non_empty.values(), key=lambda each: (-values.get(each.asset, 0), each.asset))
                wallets.append(Wallet(label, kind, exchange.profile.is_paper, ranked, values))
        return wallets
