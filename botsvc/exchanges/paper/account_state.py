"""The one copy of an account that all of its sessions share. A change is saved before anyone can see it."""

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
    def __init__(self, store: PaperStore, credentials: Credentials) -> None:
        self._store = store
        self._credentials = credentials
        self._lock = asyncio.Lock()
        self._account: Account | None = None
        self._document: str | None = None
        self._replaced = asyncio.Event()
        # For each kind of market, the revision up to which the ledger has stored every report.
        self.delivered: dict[MarketKind, int] = {}

    async def read(self) -> Account:
        return await self.change(lambda account: account)

    async def change(self, edit: Callable[[Account], T]) -> T:
        """All of the edit or none. One that changes nothing saves nothing."""
        # A caller that gave up during the save would leave the store ahead of memory.
        return await asyncio.shield(self._change(edit))

    async def wait_for_change(self, seen: Account, seconds: float | None) -> None:
        if self._account == seen:
            with suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await self._replaced.wait()

    async def wait_until_idle(self) -> None:
        """Waits for the changes that are under way."""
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
                    self._hold(draft, document)
                    return result

    def _hold(self, account: Account, document: str | None) -> Account:
        self._account, self._document = account, document
        self._replaced.set()
        self._replaced = asyncio.Event()
        return account

    async def _load(self) -> Account:
        """Each time, since another replica may have changed it."""
        try:
            document = await self._store.load(self._credentials.key)
        except Exception as error:
            raise _store_failed("read", error) from None
        if self._account and document == self._document:
            return self._account
        try:
            return self._hold(new_account() if document is None else decode(document), document)
        except ValueError:
            raise Rejected(
                f"{TITLE}'s record of this account is damaged, or was written by a newer version of the service."
            ) from None

    async def _save(self, document: str) -> bool:
        try:
            return await self._store.save(self._credentials.key, document, self._document)
        except Exception as error:
            # A commit that was cut off may stand.
            try:
                if await self._store.load(self._credentials.key) == document:
                    return True
            except Exception:
                raise NoAnswer(f"The {TITLE} account may or may not have been saved.") from None
            raise _store_failed("saved", error) from None


def _store_failed(verb: str, error: Exception) -> NotSent:
    # A database's own words can quote the key.
    log.warning(f"paper account not {verb}", cause=type(error).__name__)
    return NotSent(f"The {TITLE} account could not be {verb}, so nothing was changed.")
