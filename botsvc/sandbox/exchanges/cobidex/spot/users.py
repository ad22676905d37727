"""The user behind each API key, and their deposits. Exposed to tests as `sim.users`."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Literal, get_args

from botsvc.sandbox.exchanges.cobidex.views import USER_ID
from botsvc.sandbox.exchanges.model import Amount, SimAccount

DepositState = Literal["pending", "credited", "failed"]


@dataclass(eq=False, kw_only=True)
class Deposit:
    """A deposit to a spot account."""

    account: SimAccount = field(repr=False)
    asset: str
    amount: Decimal
    fee: Decimal
    state: DepositState = "pending"
    created_at: float = field(default_factory=time.time)


class Users:
    """Gives each account a user id, email address and mobile number, and records its deposits."""

    def __init__(self, accounts: Mapping[str, SimAccount]) -> None:
        # Accounts whose keys lack the privilege to read deposit records.
        self.unprivileged: set[SimAccount] = set()
        self._accounts = accounts
        self._deposits: list[Deposit] = []

    def uid(self, account: SimAccount) -> int:
        return USER_ID + list(self._accounts).index(account.key)

    def email(self, account: SimAccount) -> str:
        return f"user{self.uid(account)}@example.com"

    def mobile_number(self, account: SimAccount) -> str:
        return f"55501{self.uid(account)}"

    def named(self, field_name: str, value: str) -> SimAccount | None:
        """Return the account whose `uid`, `email` or `mobile_number` has this value, if any."""
        name_of = {"uid": self.uid, "email": self.email, "mobile_number": self.mobile_number}[field_name]
        return next((account for account in self._accounts.values() if str(name_of(account)) == value), None)

    def add_deposit(
        self, account: SimAccount, asset: str, amount: Amount, state: DepositState = "credited", fee: Amount = 0
    ) -> Deposit:
        deposit = Deposit(account=account, asset=asset, amount=Decimal(amount), fee=Decimal(fee))
        self.move_deposit(deposit, state)
        self._deposits.append(deposit)
        return deposit

    def move_deposit(self, deposit: Deposit, state: DepositState) -> None:
        """Change a pending deposit's state. Crediting it adds the amount, less the fee, to the balance."""
        if state not in get_args(DepositState):
            raise ValueError(f"unknown state: {state}")
        if deposit.state != "pending":
            raise ValueError(f"already finished: {deposit}")
        deposit.state = state
        if state == "credited":
            deposit.account.totals[deposit.asset] += deposit.amount - deposit.fee

    def credited(self, account: SimAccount) -> list[Deposit]:
        """Return the account's credited deposits.

        Cobidex's deposit record has no state field, so only these are ever listed.
        """
        return [each for each in self._deposits if each.account is account and each.state == "credited"]
