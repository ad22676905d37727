"""Money that moves with no trade. Some of these are stored as JSON: add, never rename."""

from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from enum import StrEnum

from botsvc.domain.amounts import exact
from botsvc.domain.job_base import BaseJob
from botsvc.domain.markets import MarketKind, MarketName, Pair


@dataclass(frozen=True)
class Loan:
    id: str
    asset: str
    amount: Decimal
    daily_percent: Decimal | None
    is_open: bool
    ends_at: datetime | None


@dataclass(frozen=True)
class FundingPayment:
    # The same each time that it is read.
    id: str
    pair: Pair
    # In the pair's quote currency, and below zero when it was paid.
    amount: Decimal
    at: datetime


@dataclass(frozen=True)
class DepositAddress:
    asset: str
    network: str
    # None while the network takes no deposits.
    address: str | None
    memo: str | None = None
    minimum: Decimal | None = None


class MovementStatus(StrEnum):
    PENDING = "pending"
    DONE = "done"
    FAILED = "failed"
    CANCELLED = "cancelled"


@dataclass(frozen=True)
class Movement:
    """A deposit or a withdrawal."""

    # The same each time that it is read, and unique among its kind.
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
    to: MarketKind

    @property
    def market_name(self) -> MarketName:
        # The futures session makes the transfer, in both directions.
        return MarketName(self.asset, self.asset, kind=MarketKind.PERPETUAL)

    def __str__(self) -> str:
        way = "spot to futures" if self.to is MarketKind.PERPETUAL else "futures to spot"
        return f"move {exact(self.amount)} {self.asset} from {way}"


@dataclass(frozen=True)
class TransferParty:
    """One of a master account's family."""

    id: str
    # A linked account's name, or else the id again.
    name: str


@dataclass(frozen=True)
class SubTransfer(_FundsJob):
    source: TransferParty
    target: TransferParty

    def __str__(self) -> str:
        return f"move {exact(self.amount)} {self.asset} from {self.source.name} to {self.target.name}"


@dataclass(frozen=True)
class NewLoan(_FundsJob):
    days: int

    def __str__(self) -> str:
        return f"lend {exact(self.amount)} {self.asset} for {self.days} day{'s' * (self.days > 1)}"


@dataclass(frozen=True)
class LoanSettlement(_FundsJob):
    loan_id: str

    def __str__(self) -> str:
        return f"settle the loan of {exact(self.amount)} {self.asset}"


@dataclass(frozen=True)
class CancelWithdrawal(_FundsJob):
    withdrawal_id: str

    def __str__(self) -> str:
        return f"cancel the withdrawal of {exact(self.amount)} {self.asset}"


FundsPayload = Transfer | SubTransfer | NewLoan | LoanSettlement | CancelWithdrawal
