"""Keeps deposits and withdrawals. Only a test or the demo can start one."""

import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Literal

from botsvc.sandbox.exchanges.coinstore.chains import Chain, find_chain
from botsvc.sandbox.exchanges.matching import InsufficientFunds
from botsvc.sandbox.exchanges.model import ZERO, Amount, SimAccount

DepositState = Literal["pending", "completed", "abnormal", "review", "rejected"]
WithdrawalState = Literal["review", "approved", "rejected", "paying", "failed", "completed", "cancelled"]
# A state's number on the wire is its index here.
STATES = {
    "deposit": ("pending", "completed", "abnormal", "review", "rejected"),
    "withdrawal": ("review", "approved", "rejected", "paying", "failed", "completed", "cancelled"),
}
FIRST_TRANSFER_ID = 81_001


@dataclass(eq=False, kw_only=True)
class Transfer:
    """A deposit or a withdrawal."""

    id: int
    kind: Literal["deposit", "withdrawal"]
    account: SimAccount = field(repr=False)
    chain: Chain
    amount: Decimal
    state: DepositState | WithdrawalState
    fee: Decimal = ZERO
    address: str = ""
    created_at: float = field(default_factory=time.time)

    @property
    def state_number(self) -> int:
        return STATES[self.kind].index(self.state)

    @property
    def effect(self) -> Decimal:
        """The change that the transfer makes to the balance in its current state.

        A deposit counts once it is complete. A withdrawal and its fee count unless it is rejected, failed or cancelled.
        """
        if self.kind == "deposit":
            return self.amount if self.state == "completed" else ZERO
        return ZERO if self.state in ("rejected", "failed", "cancelled") else -self.amount - self.fee


class Funding:
    """Creates deposits and withdrawals and changes their states. Exposed to tests as `sim.funding`."""

    def __init__(self, on_balance: Callable[[SimAccount, list[str]], None]) -> None:
        self.transfers: list[Transfer] = []
        self._on_balance = on_balance
        self._ids = itertools.count(FIRST_TRANSFER_ID)

    def add_deposit(
        self, account: SimAccount, asset: str, amount: Amount, state: DepositState = "pending", chain: str | None = None
    ) -> Transfer:
        network = find_chain(asset, chain)
        return self._add(
            Transfer(
                id=next(self._ids), kind="deposit", account=account, chain=network, amount=Decimal(amount), state=state
            )
        )

    def add_withdrawal(
        self,
        account: SimAccount,
        asset: str,
        amount: Amount,
        state: WithdrawalState = "review",
        chain: str | None = None,
        address: str = "sandbox-elsewhere",
    ) -> Transfer:
        """Add a withdrawal, as if it had been requested in Coinstore's own app."""
        network = find_chain(asset, chain)
        withdrawal = Transfer(
            id=next(self._ids),
            kind="withdrawal",
            account=account,
            chain=network,
            amount=Decimal(amount),
            state=state,
            fee=network.withdrawal_fee,
            address=address,
        )
        if -withdrawal.effect > account.free(network.asset):
            raise InsufficientFunds(network.asset)
        return self._add(withdrawal)

    def move(self, transfer: Transfer, state: DepositState | WithdrawalState) -> None:
        """Change the transfer's state, and update the balance to match."""
        _require_state(transfer, state)
        before, transfer.state = transfer.effect, state
        self._apply_to_balance(transfer, transfer.effect - before)

    def of(self, account: SimAccount, kind: str) -> list[Transfer]:
        return [transfer for transfer in self.transfers if transfer.account is account and transfer.kind == kind]

    def _add(self, transfer: Transfer) -> Transfer:
        _require_state(transfer, transfer.state)
        self.transfers.append(transfer)
        self._apply_to_balance(transfer, transfer.effect)
        return transfer

    def _apply_to_balance(self, transfer: Transfer, change: Decimal) -> None:
        if change:
            transfer.account.totals[transfer.chain.asset] += change
            self._on_balance(transfer.account, [transfer.chain.asset])


def _require_state(transfer: Transfer, state: str) -> None:
    if state not in STATES[transfer.kind]:
        raise ValueError(f"a {transfer.kind} cannot be {state}")
