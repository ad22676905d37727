"""Loading, changing and saving a paper account."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import structlog

from botsvc.domain.markets import MarketKind
from botsvc.exchanges.errors import NoAnswer, NotSent, Rejected
from botsvc.exchanges.paper import TITLE
from botsvc.exchanges.paper.account import Account, decode, encode, new_account
from botsvc.exchanges.paper.store import PaperStore
from botsvc.exchanges.ports import Credentials

log = structlog.get_logger()

T = TypeVar("T")


class AccountState:
    """The one in-memory copy of an account, shared by all of its sessions.

    A change is saved before anyone can see it.
    """

    def __init__(self, store: PaperStore, credentials: Credentials) -> None:
        self._store = store
        self._credentials = credentials
        self._lock = asyncio.Lock()
        self._account: Account | None = None
        self._document: str | None = None
        self._changed = asyncio.Event()
        # For each kind of market, the revision up to which the order tracker has stored every report.
        self.delivered: dict[MarketKind, int] = {}

    async def read(self) -> Account:
        """Return the account as it is now stored. The caller must not change it."""
        return await self.change(lambda account: account)

    async def change(self, edit: Callable[[Account], T]) -> T:
        """Apply `edit` to a draft of the account, save the draft, and return the edit's result.

        Nothing is saved if the edit raises or changes nothing. If another replica saves first, the edit runs again on
        the newer account.
        """
        # Shielded, because a caller cancelled during the save would leave the store newer than the copy in memory.
        return await asyncio.shield(self._change(edit))

    async def wait_for_change(self, last_read: Account, seconds: float | None) -> None:
        """Wait until the in-memory account differs from `last_read`, or for at most `seconds`."""
        if self._account == last_read:
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await self._changed.wait()

    async def wait_until_idle(self) -> None:
        """Wait for the changes in progress to finish."""
        async with self._lock:
            pass

    async def _change(self, edit: Callable[[Account], T]) -> T:
        async with self._lock:
            while True:
                account = await self._load()
                draft = account.draft()
                result = edit(draft)
                if draft == account:
                    return result
                for kind, revision in self.delivered.items():
                    draft.forget(kind, revision)
                if await self._save(document := encode(draft)):
                    self._set_account(draft, document)
                    return result

    def _set_account(self, account: Account, document: str | None) -> Account:
        """Replace the in-memory account, and wake those who wait for a change."""
        self._account, self._document = account, document
        self._changed.set()
        self._changed = asyncio.Event()
        return account

    async def _load(self) -> Account:
        """Read the account from the store. This is done every time, since another replica may have changed it."""
        try:
            document = await self._store.load(self._credentials.key)
        except Exception as error:
            raise _store_failed("read", error) from None
        if self._account and document == self._document:
            return self._account
        try:
            return self._set_account(new_account() if document is None else decode(document), document)
        except ValueError:
            raise Rejected(
                f"{TITLE}'s record of this account is damaged, or was written by a newer version of the service."
            ) from None

    async def _save(self, document: str) -> bool:
        """Save the document, or return False if the stored one has changed since it was loaded."""
        try:
            return await self._store.save(self._credentials.key, document, self._document)
        except Exception as error:
            # An interrupted commit may still have succeeded.
            try:
                if await self._store.load(self._credentials.key) == document:
                    return True
            except Exception:
                raise NoAnswer(f"The {TITLE} account may or may not have been saved.") from None
            raise _store_failed("saved", error) from None


def _store_failed(verb: str, error: Exception) -> NotSent:
    # Log only the error's type, because a database's error text can contain the key.
    log.warning(f"paper account not {verb}", cause=type(error).__name__)
    return NotSent(f"The {TITLE} account could not be {verb}, so nothing was changed.")
