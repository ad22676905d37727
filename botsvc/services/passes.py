"""Single-use links to the web pages, and the sessions that they lead to. Nothing of them is kept in memory."""

import math
from dataclasses import dataclass, replace

from sqlalchemy import Connection

from botsvc.domain.amounts import duration
from botsvc.domain.errors import Refusal
from botsvc.domain.events import AccountLinked
from botsvc.domain.passes import Errand, Pass, Purpose
from botsvc.domain.people import User
from botsvc.services.core import Core
from botsvc.services.linking import Linked
from botsvc.storage import outbox, passes, users
from botsvc.tokens import hash_token, new_token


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
        return await self._db.write(self._issue, user_id, grants)

    async def bearer(self, token: str, purpose: Purpose) -> Bearer:
        """Looking uses nothing up."""
        return await self._db.read(self._bearer, hash_token(token), purpose)

    async def log_in(self, token: str) -> str:
        """Uses up the link, and returns a session."""

        def write(connection: Connection) -> str:
            user = self._bearer(connection, hash_token(token), Purpose.LOGIN).user
            if not passes.remove(connection, hash_token(token)):
                raise NoPass(Purpose.LOGIN)
            return self._issue(connection, user.id, Pass(Purpose.SESSION))

        return await self._db.write(write)

    async def end(self, token: str) -> None:
        await self._db.write(passes.remove, hash_token(token))

    async def begin_try(self, token: str) -> Pass:
        """One key is tried at a time. It counts as failed from now on, so that no crash gives a try back."""

        def write(connection: Connection) -> Pass:
            grants, _ = self._locked(connection, hash_token(token), Purpose.KEY_ENTRY)
            if grants.being_tried:
                raise BeingTried
            grants = replace(grants, being_tried=True, failures=grants.failures + 1)
            passes.change(connection, hash_token(token), grants)
            return grants

        return await self._db.write(write)

    async def fail_try(self, token: str, grants: Pass) -> None:
        if grants.tries_left:
            await self._db.write(passes.change, hash_token(token), replace(grants, being_tried=False))
        else:
            await self.end(token)

    async def finish_try(self, token: str, linked: Linked) -> None:
        """Uses up the link, and tells the chat."""

        def write(connection: Connection) -> None:
            passes.remove(connection, hash_token(token))
            event = AccountLinked(self._core.label(linked.account), linked.replaced_key)
            outbox.add(connection, linked.account.user_id, event, self._core.clock())

        await self._db.write(write)

    async def take_turn(self, session: str, errand: Errand) -> None:
        """Some exchanges have one rate limit for all users, so all of a user's sessions share one allowance."""

        def write(connection: Connection) -> None:
            grants, every = self._locked(connection, hash_token(session), Purpose.SESSION)
            now = self._core.clock()
            rested_at = max(now, *(each.rested_at.get(errand, now) for each in every))
            if wait := errand.wait(rested_at, now):
                raise TooOften(math.ceil(wait.total_seconds()))
            later = grants.rested_at | {errand: rested_at + errand.rest}
            passes.change(connection, hash_token(session), replace(grants, rested_at=later))

        await self._db.write(write)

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

    def _locked(self, connection: Connection, token_hash: str, purpose: Purpose) -> tuple[Pass, list[Pass]]:
        """That pass, and all of its user's."""
        theirs = passes.lock_all(connection, self._bearer(connection, token_hash, purpose).user.id)
        if token_hash not in theirs:
            raise NoPass(purpose)
        return theirs[token_hash], list(theirs.values())


def _admitted(connection: Connection, user_id: int, purpose: Purpose) -> User:
    user = users.get(connection, user_id)
    if user is None or user.revoked:
        raise NoPass(purpose)
    return user
