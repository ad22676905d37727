"""Money that moves with no trade. Some of these are stored as JSON: add, never rename."""

from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from enum import StrEnum

from botsvc.domain.markets import Pair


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


class Progress(StrEnum):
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
    progress: Progress
    at: datetime | None
    fee: Decimal | None = None
    network: str | None = None
    address: str | None = None
    can_be_cancelled: bool = False
