"""Side effects that wait for a transaction's commit: waking workers on every replica, and writing to the log."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum

from sqlalchemy import Connection


class Topic(StrEnum):
    """What has changed. A worker subscribes to a topic with `Database.listen`."""

    # Keyed by account.
    JOBS = "jobs"
    ACCOUNTS = "accounts"
    GUARD = "guard"
    EXITS = "exits"
    # Keyed by account and market kind.
    ORDERS = "orders"
    # Keyed by user.
    OUTBOX = "outbox"
    PRICE_ALERTS = "watches"
    PANICS = "panics"


TopicKey = int | tuple[int, str]
Announcement = tuple[Topic, TopicKey]


@dataclass
class PostCommit:
    """The announcements and callbacks that one transaction has collected."""

    announced: set[Announcement] = field(default_factory=set)
    calls: list[Callable[[], object]] = field(default_factory=list)


def begin_post_commit(connection: Connection) -> PostCommit:
    """Attach an empty `PostCommit` to the connection for a new transaction, and return it."""
    post_commit = connection.info["aftermath"] = PostCommit()
    return post_commit


def announce(connection: Connection, topic: Topic, key: TopicKey) -> None:
    """Wake the topic's listeners on every replica, once the transaction has committed.

    This has no effect outside `Database.write`.
    """
    connection.info.get("aftermath", PostCommit()).announced.add((topic, key))


def after_commit(connection: Connection, call: Callable[[], object]) -> None:
    """Run a callback in this process, once the transaction has committed.

    This has no effect outside `Database.write`.
    """
    connection.info.get("aftermath", PostCommit()).calls.append(call)
