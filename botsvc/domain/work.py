"""The work that waits in an account's lane, and the previews that lead to it. Stored as JSON: add, never rename."""

from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal

from botsvc.domain.intents import Intent
from botsvc.domain.orders import Order
from botsvc.domain.people import AccountLabel
from botsvc.domain.plans import Plan


@dataclass(frozen=True)
class AlertedOrder:
    """Planned when its turn comes."""

    intent: Intent
    hook_name: str


@dataclass(frozen=True)
class ConfirmedOrder:
    """Sent exactly as it was previewed."""

    intent: Intent
    plan: Plan
    hook_name: str | None = None


@dataclass(frozen=True)
class Amendment:
    order: Order
    price: Decimal
    # The new total, including what has filled.
    quantity: Decimal


Work = AlertedOrder | ConfirmedOrder | Amendment


@dataclass(frozen=True)
class Job:
    id: int
    account_id: int
    work: Work
    expires_at: datetime


@dataclass(frozen=True)
class Preview:
    ticket_id: str
    account: AccountLabel
    work: ConfirmedOrder | Amendment
    # The best opposite price, where it is known.
    market_price: Decimal | None = None
    fee_percent: Decimal | None = None
    # The ids of orders in this market whose fate is unknown.
    unknown_order_ids: tuple[int, ...] = ()
