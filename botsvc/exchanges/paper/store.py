"""Where paper accounts are kept."""

from typing import Protocol


class PaperStore(Protocol):
    """One document for each account, by its `Credentials.key`. Other replicas may write it too."""

    async def load(self, key: str) -> str | None:
        """None for an account that was never saved."""

    async def save(self, key: str, state: str, replacing: str | None) -> bool:
        """Durable once it returns. False, with nothing saved, if the document is no longer `replacing`."""
