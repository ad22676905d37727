"""Records whose work the current task does, so that it can end quietly once that user or account is removed."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from sqlalchemy import Connection

from botsvc.errors import AccountRemoved


@dataclass(frozen=True)
class WorkOwner:
    """The user that a piece of work is for."""

    user_id: int
    # If given, each write first asks this whether the work's account is still linked.
    is_linked: Callable[[Connection], bool] | None = None
    # By `time.monotonic()`.
    began_at: float = field(default_factory=time.monotonic)


_current = ContextVar[WorkOwner | None]("owner", default=None)


def current_owner() -> WorkOwner | None:
    return _current.get()


@contextmanager
def working_for(user_id: int | None, is_linked: Callable[[Connection], bool] | None = None) -> Iterator[None]:
    """Name the owner of the work inside the block, and of the tasks started there. None keeps the current owner.

    A database job that fails after its owner was erased raises AccountRemoved instead of its own error.
    """
    token = _current.set(current_owner() if user_id is None else WorkOwner(user_id, is_linked))
    try:
        yield
    finally:
        _current.reset(token)


def require_linked(connection: Connection, owner: WorkOwner | None) -> None:
    """Raise AccountRemoved if the work is only for a linked account, and that account has been disconnected."""
    if owner and owner.is_linked and not owner.is_linked(connection):
        raise AccountRemoved
