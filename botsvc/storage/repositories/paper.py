"""Paper accounts' own books. Only the adapter understands them."""

from sqlalchemy import Connection, delete, insert, select

from botsvc.common.tokens import hash_key
from botsvc.storage.db.database import Database
from botsvc.storage.tables import paper_books


class PaperStateStore:
    def __init__(self, db: Database, exchange: str) -> None:
        self._db = db
        self._exchange = exchange

    async def load(self, key: str) -> str | None:
        theirs = select(paper_books.c.state).where(paper_books.c.key_hash == hash_key(self._exchange, key))
        state: str | None = await self._db.read(lambda connection: connection.scalar(theirs))
        return state

    async def save(self, key: str, state: str, replacing: str | None) -> bool:
        return await self._db.write(_save, hash_key(self._exchange, key), state, replacing)


def _save(connection: Connection, key_hash: str, state: str, replacing: str | None) -> bool:
    theirs = paper_books.c.key_hash == key_hash
    if connection.scalar(select(paper_books.c.state).where(theirs)) != replacing:
        return False
    connection.execute(delete(paper_books).where(theirs))
    connection.execute(insert(paper_books).values(key_hash=key_hash, state=state))
    return True
