"""The base class of job payloads, which declares what the queue and the dispatcher need to know of each."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from botsvc.domain.markets import MarketName
from botsvc.domain.orders import OrderOrigin


@dataclass(frozen=True)
class OrderSource:
    """Who asked for an order: the chat, the guard, or a hook with its alert's note."""

    origin: OrderOrigin = OrderOrigin.CHAT
    hook_name: str | None = None
    note: str | None = None


class BaseJob(ABC):
    """The base of every job payload. A kind that leaves out an abstract member cannot be created."""

    @abstractmethod
    def describe(self) -> str:
        """Return the job as the user might have typed it."""

    @property
    @abstractmethod
    def market_name(self) -> MarketName:
        """The market within which the job runs in order. Its kind selects the account connection that runs it."""

    @property
    @abstractmethod
    def is_entry(self) -> bool:
        """Whether the job adds risk."""

    @property
    @abstractmethod
    def has_priority(self) -> bool:
        """Whether the job may reduce risk, and so never waits for the jobs of other markets."""

    @property
    def is_order(self) -> bool:
        """Whether a refusal of the job is reported as an order that was not placed."""
        return False

    @property
    def is_automatic(self) -> bool:
        """Whether the guard queued the job by itself."""
        return False

    @property
    def requested_by(self) -> OrderSource:
        """Who asked for the job."""
        return OrderSource()
