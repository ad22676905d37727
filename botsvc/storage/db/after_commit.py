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


TopicKey = int | tuple[int, str]
Announcement = tuple[Topic, TopicKey]


@dataclass
class PostCommit:
    announced: set[Announcement] = field(default_factory=set)
    calls: list[Callable[[], object]] = field(default_factory=list)


def begin_post_commit(connection: Connection) -> PostCommit:
    post_commit = connection.info["aftermath"] = PostCommit()
    return post_commit


def announce(connection: Connection, topic: Topic, key: TopicKey) -> None:
    connection.info.get("aftermath", PostCommit()).announced.add((topic, key))


def after_commit(connection: Connection, call: Callable[[], object]) -> None:
    connection.info.get("aftermath", PostCommit()).calls.append(call)
