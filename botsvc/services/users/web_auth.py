"""Single-use links to the web pages, and the sessions that they lead to. Nothing of them is kept in memory."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeVar

from sqlalchemy import Connection

from botsvc.common.tokens import hash_token, new_token
from botsvc.domain.accounts import User
from botsvc.domain.amounts import duration
from botsvc.domain.errors import Refusal
from botsvc.domain.events import AccountLinked
from botsvc.domain.web_auth import ExchangeRequest, GrantPurpose, WebGrant
from botsvc.services.base.context import ServiceContext
from botsvc.services.users.accounts import LinkResult
from botsvc.storage.db.write_scope import writing_for
from botsvc.storage.repositories import outbox, users, web_auth

T = TypeVar("T")


@dataclass(frozen=True)
class TokenHolder:
    user: User
    grants: WebGrant


class InvalidToken(Refusal):
    """Unknown, used, expired and revoked are not told apart."""

    def __init__(self, purpose: GrantPurpose) -> None:
        super().__init__("That link or session has been used, has expired, or was revoked.")
        self.purpose = purpose


class KeyCheckInProgress(Refusal):
    def __init__(self) -> None:
        super().__init__("A key that was sent through this link is being tried right now.")


class TooManyRequests(Refusal):
    def __init__(self, seconds: int) -> None:
        super().__init__(f"I have asked the exchanges very often just now. I can ask again in {duration(seconds)}.")
        self.seconds = seconds


class WebAuth:
    def __init__(self, context: ServiceContext) -> None:
        self._context = context
        self._db = context.db

    async def issue(self, user_id: int, grants: WebGrant) -> str:
        with writing_for(user_id):
            return await self._db.write(self._issue, user_id, grants)

    async def authenticate(self, token: str, purpose: GrantPurpose) -> TokenHolder:
        """Looking uses nothing up."""
        return await self._db.read(self._bearer, hash_token(token), purpose)

    async def log_in(self, token: str) -> str:
        """Uses up the link, and returns a session."""

        def write(connection: Connection, bearer: TokenHolder) -> str:
            web_auth.remove(connection, hash_token(token))
            return self._issue(connection, bearer.user.id, WebGrant(GrantPurpose.SESSION))

        return await self._write(token, GrantPurpose.LOGIN, write)

    async def log_out(self, session: str) -> None:
        with suppress(InvalidToken):
            await self._write(
                session, GrantPurpose.SESSION, lambda connection, _: web_auth.remove(connection, hash_token(session))
            )

    async def begin_key_attempt(self, token: str) -> WebGrant:
        """One key is tried at a time. It counts as failed from now on, so that no crash gives a try back."""

        def write(connection: Connection, bearer: TokenHolder) -> WebGrant:
            if bearer.grants.being_tried:
                raise KeyCheckInProgress
            grants = replace(bearer.grants, being_tried=True, failures=bearer.grants.failures + 1)
            web_auth.change(connection, hash_token(token), grants)
            return grants

        return await self._write(token, GrantPurpose.KEY_ENTRY, write)

    async def fail_key_attempt(self, token: str) -> None:
        def write(connection: Connection, bearer: TokenHolder) -> None:
            if bearer.grants.tries_left:
                web_auth.change(connection, hash_token(token), replace(bearer.grants, being_tried=False))
            else:
                web_auth.remove(connection, hash_token(token))

        await self._write(token, GrantPurpose.KEY_ENTRY, write)

    async def finish_key_attempt(self, token: str, linked: LinkResult) -> None:
        """Uses up the link, and tells the chat; also if the link has expired meanwhile."""

        def write(connection: Connection) -> None:
            web_auth.remove(connection, hash_token(token))
            event = AccountLinked(self._context.label(linked.account), linked.replaced_key)
            outbox.add(connection, linked.account.user_id, event, self._context.clock())

        with writing_for(linked.account.user_id):
            await self._db.write(write)

    async def check_rate_limit(self, session: str, errand: ExchangeRequest) -> None:
        """Some exchanges have one rate limit for all users, so all of a user's sessions share one allowance."""

        def write(connection: Connection, bearer: TokenHolder) -> None:
            now, every = self._context.clock(), web_auth.of_user(connection, bearer.user.id)
            rested_at = max(now, *(each.rested_at.get(errand, now) for each in every))
            if wait := errand.wait_time(rested_at, now):
                raise TooManyRequests(math.ceil(wait.total_seconds()))
            later = bearer.grants.rested_at | {errand: rested_at + errand.rest}
            web_auth.change(connection, hash_token(session), replace(bearer.grants, rested_at=later))

        await self._write(session, GrantPurpose.SESSION, write)

    async def _write(self, token: str, purpose: GrantPurpose, job: Callable[[Connection, TokenHolder], T]) -> T:
        """The pass is read again once its user's other writes, on any replica, have to wait."""
        with writing_for((await self.authenticate(token, purpose)).user.id):
            return await self._db.write(
                lambda connection: job(connection, self._bearer(connection, hash_token(token), purpose))
            )

    def _issue(self, connection: Connection, user_id: int, grants: WebGrant) -> str:
        _admitted(connection, user_id, grants.purpose)
        token, now = new_token(), self._context.clock()
        web_auth.add(
            connection, hash_token(token), web_auth.IssuedGrant(user_id, grants, now + grants.purpose.lifetime), now
        )
        return token

    def _bearer(self, connection: Connection, token_hash: str, purpose: GrantPurpose) -> TokenHolder:
        issued = web_auth.find(connection, token_hash, self._context.clock())
        if issued is None or issued.grants.purpose is not purpose:
            raise InvalidToken(purpose)
        return TokenHolder(_admitted(connection, issued.user_id, purpose), issued.grants)


def _admitted(connection: Connection, user_id: int, purpose: GrantPurpose) -> User:
    user = users.get(connection, user_id)
    if user is None or user.revoked:
        raise InvalidToken(purpose)
    return user
