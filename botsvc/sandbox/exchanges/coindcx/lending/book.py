"""Keeps loans and applies them to spot balances. Exposed to tests as `sim.lending`."""

import time
import uuid
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Literal

from botsvc.sandbox.exchanges.history import DAY
from botsvc.sandbox.exchanges.matching import InsufficientFunds
from botsvc.sandbox.exchanges.model import SimAccount

DAILY_PERCENT = Decimal("0.05")
# "exit" is a loan that was settled early, and "close" one that ran to maturity.
LoanStatus = Literal["open", "exit", "close"]


@dataclass(eq=False, kw_only=True)
class Loan:
    """An amount that an account has lent for a number of days."""

    account: SimAccount = field(repr=False)
    asset: str
    amount: Decimal
    days: int
    id: str = field(default_factory=lambda: str(uuid.uuid4()))
    status: LoanStatus = "open"
    created_at: float = field(default_factory=time.time)
    settled_at: float | None = None

    @property
    def expires_at(self) -> float:
        return self.created_at + self.days * DAY


class LendingBook:
    """Every account's loans."""

    def __init__(self, balances_changed: Callable[[SimAccount, list[str]], None]) -> None:
        self._balances_changed = balances_changed
        self._loans: defaultdict[SimAccount, list[Loan]] = defaultdict(list)

    def loans(self, account: SimAccount) -> list[Loan]:
        """Return the account's loans, oldest first."""
        return list(self._loans[account])

    def lend(self, account: SimAccount, asset: str, amount: Decimal, days: int) -> Loan:
        """Open a loan. The amount leaves the balance entirely, and does not show as locked."""
        if amount > account.free(asset):
            raise InsufficientFunds(asset)
        loan = Loan(account=account, asset=asset, amount=amount, days=days)
        self._loans[account].append(loan)
        self._credit(loan, -amount)
        return loan

    def settle(self, loan: Loan) -> None:
        """Repay the loan, with simple interest for each whole day."""
        if loan.status != "open":
            raise ValueError(f"already settled: {loan}")
        loan.settled_at = time.time()
        days = min(loan.days, int((loan.settled_at - loan.created_at) // DAY))
        loan.status = "close" if days == loan.days else "exit"
        self._credit(loan, loan.amount * (1 + days * DAILY_PERCENT / 100))

    def age(self, loan: Loan, days: int) -> None:
        """Make the loan `days` older, and repay it if it reaches maturity."""
        loan.created_at -= days * DAY
        if loan.status == "open" and loan.expires_at <= time.time():
            self.settle(loan)

    def _credit(self, loan: Loan, amount: Decimal) -> None:
        loan.account.totals[loan.asset] += amount
        self._balances_changed(loan.account, [loan.asset])
