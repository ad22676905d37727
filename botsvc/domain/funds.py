"""Transfers, loans, deposits, withdrawals and funding: money that moves without a trade.

Some of these classes are stored as JSON, so fields may be added but never renamed.
"""

from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from enum import StrEnum

from botsvc.domain.amounts import exact
from botsvc.domain.job_base import BaseJob
from botsvc.domain.markets import MarketKind, MarketName, Pair


@dataclass(frozen=True)
class Loan:
    """Funds that the account has lent through the exchange."""

    id: str
    asset: str
    amount: Decimal
    daily_percent: Decimal | None
    is_open: bool
    ends_at: datetime | None


@dataclass(frozen=True)
class FundingPayment:
    """A funding fee paid or received on a perpetual."""

    # Stable across reads.
    id: str
    pair: Pair
    # In the pair's quote currency. Negative when the account paid it.
    amount: Decimal
    at: datetime


@dataclass(frozen=True)
class DepositAddress:
    """The address for depositing an asset over one network."""

    asset: str
    network: str
    # None while the network takes no deposits.
    address: str | None
    memo: str | None = None
    minimum: Decimal | None = None


class MovementStatus(StrEnum):
    """The status of a deposit or a withdrawal."""

    PENDING = "pending"
    DONE = "done"
    FAILED = "failed"
    CANCELLED = "cancelled"


@dataclass(frozen=True)
class Movement:
    """A deposit or a withdrawal."""

    # Stable across reads, and unique among deposits or among withdrawals.
    id: str
    is_deposit: bool
    asset: str
    amount: Decimal
    progress: MovementStatus
    at: datetime | None
    fee: Decimal | None = None
    network: str | None = None
    address: str | None = None
    can_be_cancelled: bool = False


@dataclass(frozen=True)
class _FundsJob(BaseJob):
    """A job that moves an amount of one asset and places no order."""

    asset: str
    amount: Decimal

    is_entry = False
    has_priority = False

    def describe(self) -> str:
        return str(self)

    @property
    def market_name(self) -> MarketName:
        return MarketName(self.asset, self.asset, kind=MarketKind.SPOT)


@dataclass(frozen=True)
class Transfer(_FundsJob):
    """A job that moves funds between an account's spot and futures wallets."""

    # The destination: PERPETUAL for the futures wallet, SPOT for the spot wallet.
    to: MarketKind

    @property
    def market_name(self) -> MarketName:
        # The futures session makes the transfer, in both directions.
        return MarketName(self.asset, self.asset, kind=MarketKind.PERPETUAL)

    def __str__(self) -> str:
        direction = "spot to futures" if self.to is MarketKind.PERPETUAL else "futures to spot"
        return f"move {exact(self.amount)} {self.asset} from {direction}"


@dataclass(frozen=True)
class TransferParty:
    """One end of a sub-account transfer: the master account or one of its sub-accounts."""

    id: str
    # The account's name if the user has connected it, and otherwise its id.
    name: str


@dataclass(frozen=True)
class SubTransfer(_FundsJob):
    """A job that moves funds among a master account and its sub-accounts."""

    source: TransferParty
    target: TransferParty

    def __str__(self) -> str:
        return f"move {exact(self.amount)} {self.asset} from {self.source.name} to {self.target.name}"


@dataclass(frozen=True)
class NewLoan(_FundsJob):
    """A job that lends an asset for a number of days."""

    days: int

    def __str__(self) -> str:
        return f"lend {exact(self.amount)} {self.asset} for {self.days} day{'s' * (self.days > 1)}"


@dataclass(frozen=True)
class LoanSettlement(_FundsJob):
    """A job that ends an open loan."""

    loan_id: str

    def __str__(self) -> str:
        return f"settle the loan of {exact(self.amount)} {self.asset}"


@dataclass(frozen=True)
class CancelWithdrawal(_FundsJob):
    """A job that cancels a pending withdrawal."""

    withdrawal_id: str

    def __str__(self) -> str:
        return f"cancel the withdrawal of {exact(self.amount)} {self.asset}"


FundsPayload = Transfer | SubTransfer | NewLoan | LoanSettlement | CancelWithdrawal
