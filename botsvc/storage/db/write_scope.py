"""The user and the lease epoch that the current task writes under. Only PostgreSQL uses them."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from botsvc.storage.db.work_owner import working_for


@dataclass(frozen=True)
class WriteScope:
    """Decides which lock a write takes, and which lease must still be held."""

    # Writes for one user run one at a time, across all replicas. A write with no user excludes all other writes.
    user_id: int | None = None
    # A write with an epoch is refused once the lease with that epoch has ended.
    epoch: int | None = None


_current = ContextVar("scope", default=WriteScope())  # noqa: B039


def current_scope() -> WriteScope:
    return _current.get()


@contextmanager
def writing_for(user_id: int | None, epoch: int | None = None) -> Iterator[None]:
    """Set the scope of the writes inside the block. Tasks that are started inside it inherit the scope."""
    token = _current.set(WriteScope(user_id, epoch))
    try:
        with working_for(user_id):
            yield
    finally:
        _current.reset(token)
