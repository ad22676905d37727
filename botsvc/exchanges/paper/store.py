"""The storage protocol for paper accounts."""

from typing import Protocol


class PaperStore(Protocol):
    """Stores one document for each account, by its `Credentials.key`. Other replicas may write it too."""

    async def load(self, key: str) -> str | None:
        """Return the account's document, or None if it has never been saved."""

    async def save(self, key: str, state: str, replacing: str | None) -> bool:
        """Save `state` if the stored document is still `replacing`, and return whether it was saved.

        `replacing` is None for a new account. The save is durable once this returns.
        """
