"""Single-use links to the web pages, and the sessions that they lead to. Nothing of them is kept in memory."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeVar

from sqlalchemy import Connection

from botsvc.domain.amounts import duration
from botsvc.domain.errors import Refusal
from botsvc.domain.events import AccountLinked
from botsvc.domain.passes import Errand, Pass, Purpose
from botsvc.domain.people import User
from botsvc.services.core import Core
from botsvc.services.linking import Linked
from botsvc.storage import outbox, passes, users
from botsvc.storage.scope import writing_for
from botsvc.tokens import hash_token, new_token

T = TypeVar("T")


@dataclass(frozen=True)
class Bearer:
    user: User
    grants: Pass


class NoPass(Refusal):
    """Unknown, used, expired and revoked are not told apart."""

    def __init__(self, purpose: Purpose) -> None:
        super().__init__("That link or session has been used, has expired, or was revoked.")
        self.purpose = purpose


class BeingTried(Refusal):
    def __init__(self) -> None:
        super().__init__("A key that was sent through this link is being tried right now.")


class TooOften(Refusal):
    def __init__(self, seconds: int) -> None:
        super().__init__(f"I have asked the exchanges very often just now. I can ask again in {duration(seconds)}.")
        self.seconds = seconds


class Passes:
    def __init__(self, core: Core) -> None:
        self._core = core
        self._db = core.db

    async def issue(self, user_id: int, grants: Pass) -> str:
        with writing_for(user_id):
            return await self._db.write(self._issue, user_id, grants)

    async def bearer(self, token: str, purpose: Purpose) -> Bearer:
        """Looking uses nothing up."""
        return await self._db.read(self._bearer, hash_token(token), purpose)

    async def log_in(self, token: str) -> str:
        """Uses up the link, and returns a session."""

        def write(connection: Connection, bearer: Bearer) -> str:
            passes.remove(connection, hash_token(token))
            return self._issue(connection, bearer.user.id, Pass(Purpose.SESSION))

        return await self._write(token, Purpose.LOGIN, write)

    async def log_out(self, session: str) -> None:
        with suppress(NoPass):
            await self._write(
                session, Purpose.SESSION, lambda connection, _: passes.remove(connection, hash_token(session))
            )

    async def begin_try(self, token: str) -> Pass:
        """One key is tried at a time. It counts as failed from now on, so that no crash gives a try back."""

        def write(connection: Connection, bearer: Bearer) -> Pass:
            if bearer.grants.being_tried:
                raise BeingTried
            grants = replace(bearer.grants, being_tried=True, failures=bearer.grants.failures + 1)
            passes.change(connection, hash_token(token), grants)
            return grants

        return await self._write(token, Purpose.KEY_ENTRY, write)

    async def fail_try(self, token: str) -> None:
        def write(connection: Connection, bearer: Bearer) -> None:
            if bearer.grants.tries_left:
                passes.change(connection, hash_token(token), replace(bearer.grants, being_tried=False))
            else:
                passes.remove(connection, hash_token(token))

        await self._write(token, Purpose.KEY_ENTRY, write)

    async def finish_try(self, token: str, linked: Linked) -> None:
        """Uses up the link, and tells the chat; also if the link has expired meanwhile."""

        def write(connection: Connection) -> None:
            passes.remove(connection, hash_token(token))
            event = AccountLinked(self._core.label(linked.account), linked.replaced_key)
            outbox.add(connection, linked.account.user_id, event, self._core.clock())

        with writing_for(linked.account.user_id):
            await self._db.write(write)

    async def take_turn(self, session: str, errand: Errand) -> None:
        """Some exchanges have one rate limit for all users, so all of a user's sessions share one allowance."""

        def write(connection: Connection, bearer: Bearer) -> None:
            now, every = self._core.clock(), passes.of_user(connection, bearer.user.id)
            rested_at = max(now, *(each.rested_at.get(errand, now) for each in every))
            if wait := errand.wait(rested_at, now):
                raise TooOften(math.ceil(wait.total_seconds()))
            later = bearer.grants.rested_at | {errand: rested_at + errand.rest}
            passes.change(connection, hash_token(session), replace(bearer.grants, rested_at=later))

        await self._write(session, Purpose.SESSION, write)

    async def _write(self, token: str, purpose: Purpose, job: Callable[[Connection, Bearer], T]) -> T:
        """The pass is read again once its user's other writes, on any replica, have to wait."""
        with writing_for((await self.bearer(token, purpose)).user.id):
            return await self._db.write(
                lambda connection: job(connection, self._bearer(connection, hash_token(token), purpose))
            )

    def _issue(self, connection: Connection, user_id: int, grants: Pass) -> str:
        _admitted(connection, user_id, grants.purpose)
        token, now = new_token(), self._core.clock()
        passes.add(connection, hash_token(token), passes.Issued(user_id, grants, now + grants.purpose.life), now)
        return token

    def _bearer(self, connection: Connection, token_hash: str, purpose: Purpose) -> Bearer:
        issued = passes.find(connection, token_hash, self._core.clock())
        if issued is None or issued.grants.purpose is not purpose:
            raise NoPass(purpose)
        return Bearer(_admitted(connection, issued.user_id, purpose), issued.grants)


def _admitted(connection: Connection, user_id: int, purpose: Purpose) -> User:
    user = users.get(connection, user_id)
    if user is None or user.revoked:
        raise NoPass(purpose)
    return user
