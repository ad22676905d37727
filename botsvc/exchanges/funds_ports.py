"""What only some sessions can do with funds. None starts a withdrawal.

Each call raises only ExchangeError. One with a `max_wait` sends at most one request, as `place` does.
"""

from datetime import datetime
from decimal import Decimal
from typing import Protocol, runtime_checkable

from botsvc.domain.funds import DepositAddress, FundingPayment, Loan, Movement
from botsvc.domain.markets import MarketKind


@runtime_checkable
class MovesFunds(Protocol):
    """A session in perpetuals, whose wallet is filled from the spot wallet."""

    async def transfer(self, asset: str, amount: Decimal, to: MarketKind, max_wait: float) -> None: ...


@runtime_checkable
class PaysFunding(Protocol):
    """A session in perpetuals."""

    async def funding(self, since: datetime) -> list[FundingPayment]:
        """Oldest first, also of positions that have since closed. It is polled."""


@runtime_checkable
class HasSubAccounts(Protocol):
    """This and those below are spot sessions."""

    async def own_id(self) -> str: ...

    async def transfer_between(self, source: str, target: str, asset: str, amount: Decimal, max_wait: float) -> None:
        """Between spot wallets, by their ids. A sub-account's key may not; that is Rejected, and no KeyRefused."""


@runtime_checkable
class LendsFunds(Protocol):
    async def loans(self) -> list[Loan]: ...

    async def lend(self, asset: str, amount: Decimal, days: int, max_wait: float) -> None: ...

    async def settle(self, loan_id: str, max_wait: float) -> None: ...


@runtime_checkable
class GivesAddresses(Protocol):
    async def deposit_addresses(self, asset: str) -> list[DepositAddress]:
        """One for each network."""


@runtime_checkable
class ListsMovements(Protocol):
    async def movements(self) -> list[Movement]:
        """The latest deposits and withdrawals, newest first. It is polled."""


@runtime_checkable
class ListsDepositsByUser(Protocol):
    """Its exchange must be told whose deposits are meant."""

    async def deposits_of(self, user: str) -> list[Movement]:
        """Newest first. `user` is the account's number, email address or phone number."""


@runtime_checkable
class CancelsWithdrawals(Protocol):
    async def withdrawals(self) -> list[Movement]:
        """One request, ahead of the polls: the time to cancel one is short."""

    async def cancel_withdrawal(self, movement_id: str) -> None:
        """Safe to repeat."""
