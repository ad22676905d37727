"""Runs migrations on the connection that botsvc hands over, inside its transaction."""

from typing import Any, Literal

from alembic import context
from sqlalchemy import TypeDecorator

from botsvc.storage.tables import metadata


def plain_type(kind: str, item: Any, _: object) -> str | Literal[False]:
    """A generated migration names no type of ours, so that it stays true when ours change."""
    return f"sa.{item.impl!r}" if kind == "type" and isinstance(item, TypeDecorator) else False


context.configure(connection=context.config.attributes["connection"], target_metadata=metadata, render_item=plain_type)
with context.begin_transaction():
    context.run_migrations()
