"""Whose data the running task writes, and by what right. Only PostgreSQL needs to know."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass(frozen=True)
class WriteScope:
    # Writes for one user run one at a time, on all replicas together. With no user, a write excludes all others.
    user_id: int | None = None
    # A write with a term is refused once that term of its replica has ended.
    epoch: int | None = None


_current = ContextVar("scope", default=WriteScope())  # noqa: B039


def current_scope() -> WriteScope:
    return _current.get()


@contextmanager
def writing_for(user_id: int | None, epoch: int | None = None) -> Iterator[None]:
    """Tasks that are started inside it inherit it."""
    token = _current.set(WriteScope(user_id, epoch))
    try:
        yield
    finally:
        _current.reset(token)
