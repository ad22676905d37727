"""Stores the state of paper accounts, as text that only the paper adapter understands."""

from sqlalchemy import Connection, delete, insert, select

from botsvc.common.tokens import hash_key
from botsvc.storage.db.database import Database
from botsvc.storage.tables import paper_books


class PaperStateStore:
    """Loads and saves a paper account's state, by the hash of its key."""

    def __init__(self, db: Database, exchange: str) -> None:
        self._db = db
        self._exchange = exchange

    async def load(self, key: str) -> str | None:
        query = select(paper_books.c.state).where(paper_books.c.key_hash == hash_key(self._exchange, key))
        state: str | None = await self._db.read(lambda connection: connection.scalar(query))
        return state

    async def save(self, key: str, state: str, replacing: str | None) -> bool:
        """Store the state only if the stored one still equals `replacing`, and return whether it was stored."""
        return await self._db.write(_save, hash_key(self._exchange, key), state, replacing)


def _save(connection: Connection, key_hash: str, state: str, replacing: str | None) -> bool:
    has_key = paper_books.c.key_hash == key_hash
    if connection.scalar(select(paper_books.c.state).where(has_key)) != replacing:
        return False
    connection.execute(delete(paper_books).where(has_key))
    connection.execute(insert(paper_books).values(key_hash=key_hash, state=state))
    return True
