"""Optional session protocols for transfers, funding, lending, deposits and withdrawals.

None of them starts a withdrawal. Every method raises only `ExchangeError`.

A method with a `max_wait` moves money and is not safe to repeat. Like `Session.place`, it sends at most one request,
and only if the rate limit allows that within `max_wait` seconds. The service retries it only after `NotSent`.
"""

from datetime import datetime
from decimal import Decimal
from typing import Protocol, runtime_checkable

from botsvc.domain.funds import DepositAddress, FundingPayment, Loan, Movement
from botsvc.domain.markets import MarketKind


@runtime_checkable
class MovesFunds(Protocol):
    """A perpetuals session whose wallet is funded from the spot wallet."""

    async def transfer(self, asset: str, amount: Decimal, to: MarketKind, max_wait: float) -> None:
        """Move funds between the account's spot and perpetuals wallets.

        `to` is the wallet that receives them. This session makes the transfer in both directions.
        """


@runtime_checkable
class PaysFunding(Protocol):
    """A perpetuals session that lists funding payments."""

    async def funding(self, since: datetime) -> list[FundingPayment]:
        """Return the funding paid and received since that time, oldest first.

        Include the payments of positions that have since closed. The service polls this, so a payment must have the
        same id each time.
        """


@runtime_checkable
class HasSubAccounts(Protocol):
    """A spot session that can move funds between a main account and its sub-accounts."""

    async def own_id(self) -> str:
        """Return the exchange's id for this key's account, in the form that `transfer_between` takes."""

    async def transfer_between(self, source: str, target: str, asset: str, amount: Decimal, max_wait: float) -> None:
        """Move funds between the spot wallets of two accounts, given by their ids.

        A sub-account's key is not allowed to do this. Raise a plain `Rejected` for that, and not `KeyRefused`: the key
        itself is good.
        """


@runtime_checkable
class LendsFunds(Protocol):
    """A spot session that can lend funds through the exchange."""

    async def loans(self) -> list[Loan]:
        """Return the loans that the account has made, both open and ended."""

    async def lend(self, asset: str, amount: Decimal, days: int, max_wait: float) -> None:
        """Lend an amount of an asset for a number of days."""

    async def settle(self, loan_id: str, max_wait: float) -> None:
        """Ask the exchange to settle (end) an open loan, given by its `Loan.id`."""


@runtime_checkable
class GivesAddresses(Protocol):
    """A spot session that provides deposit addresses."""

    async def deposit_addresses(self, asset: str) -> list[DepositAddress]:
        """Return the asset's deposit address on each network.

        A network that currently takes no deposits is listed with no address.
        """


@runtime_checkable
class ListsMovements(Protocol):
    """A spot session that lists the account's deposits and withdrawals."""

    async def movements(self) -> list[Movement]:
        """Return the latest deposits and withdrawals, newest first.

        The service polls this, so a movement must have the same id each time.
        """


@runtime_checkable
class ListsDepositsByUser(Protocol):
    """A spot session whose exchange lists deposits only when the request names the user."""

    async def deposits_of(self, user: str) -> list[Movement]:
        """Return a user's deposits, newest first. `user` is the account's number, email address or phone number."""


@runtime_checkable
class CancelsWithdrawals(Protocol):
    """A spot session that can cancel a pending withdrawal."""

    async def withdrawals(self) -> list[Movement]:
        """Return the latest withdrawals, with `can_be_cancelled` set on those that can still be stopped.

        Make one request, at a higher priority than polls, because there is little time to cancel one.
        """

    async def cancel_withdrawal(self, movement_id: str) -> None:
        """Ask the exchange to cancel a withdrawal, given by its `Movement.id`.

        Safe to repeat: one that is already cancelled is not an error.
        """
