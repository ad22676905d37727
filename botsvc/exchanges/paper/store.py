"""Where paper accounts are kept."""

from typing import Protocol


class PaperStore(Protocol):
    """One document for each account, by its `Credentials.key`. Calls for one key never overlap."""

    async def load(self, key: str) -> str | None:
        """None for an account that was never saved."""

    async def save(self, key: str, state: str) -> None:
        """Durable once it returns. If it raises, the document before it must still stand."""
