"""What a transaction leaves for after its commit: waking workers, on every replica, and writing to the log."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum

from sqlalchemy import Connection


class Topic(StrEnum):
    # Keyed by account.
    JOBS = "jobs"
    ACCOUNTS = "accounts"
    GUARD = "guard"
    # Keyed by account and kind of market.
    ORDERS = "orders"
    # Keyed by user.
    OUTBOX = "outbox"
    WATCHES = "watches"
    PANICS = "panics"


Key = int | tuple[int, str]
Announcement = tuple[Topic, Key]


@dataclass
class Aftermath:
    announced: set[Announcement] = field(default_factory=set)
    calls: list[Callable[[], object]] = field(default_factory=list)


def begin_aftermath(connection: Connection) -> Aftermath:
    aftermath = connection.info["aftermath"] = Aftermath()
    return aftermath


def announce(connection: Connection, topic: Topic, key: Key) -> None:
    connection.info.get("aftermath", Aftermath()).announced.add((topic, key))


def after_commit(connection: Connection, call: Callable[[], object]) -> None:
    connection.info.get("aftermath", Aftermath()).calls.append(call)
