"""Issues and checks single-use links to the web pages, and the sessions that they lead to.

All of their state is in the database, and none in memory.
"""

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
    """The user that a valid token belongs to, and what the token allows."""

    user: User
    grants: WebGrant


class InvalidToken(Refusal):
    """A token is unknown, used, expired or revoked. The message does not reveal which."""

    def __init__(self, purpose: GrantPurpose) -> None:
        super().__init__("That link or session has been used, has expired, or was revoked.")
        self.purpose = purpose


class KeyCheckInProgress(Refusal):
    """Another key that was sent through the same link is still being checked."""

    def __init__(self) -> None:
        super().__init__("A key that was sent through this link is being tried right now.")


class TooManyRequests(Refusal):
    """The user has reached the rate limit on exchange requests, and must wait `seconds`."""

    def __init__(self, seconds: int) -> None:
        super().__init__(f"I have asked the exchanges very often just now. I can ask again in {duration(seconds)}.")
        self.seconds = seconds


class WebAuth:
    """Manages the tokens for key entry, login and web sessions. Only their hashes are stored."""

    def __init__(self, context: ServiceContext) -> None:
        self._context = context
        self._db = context.db

    async def issue(self, user_id: int, grant: WebGrant) -> str:
        """Store a grant for the user, and return its token."""
        with writing_for(user_id):
            return await self._db.write(self._issue, user_id, grant)

    async def authenticate(self, token: str, purpose: GrantPurpose) -> TokenHolder:
        """Return the token's holder, or raise InvalidToken. This does not use the token up."""
        return await self._db.read(self._holder, hash_token(token), purpose)

    async def log_in(self, token: str) -> str:
        """Use up a login link, and return the token of a new session."""

        def write(connection: Connection, holder: TokenHolder) -> str:
            web_auth.remove(connection, hash_token(token))
            return self._issue(connection, holder.user.id, WebGrant(GrantPurpose.SESSION))

        return await self._write(token, GrantPurpose.LOGIN, write)

    async def log_out(self, session: str) -> None:
        with suppress(InvalidToken):
            await self._write(
                session, GrantPurpose.SESSION, lambda connection, _: web_auth.remove(connection, hash_token(session))
            )

    async def begin_key_attempt(self, token: str) -> WebGrant:
        """Start an attempt to enter a key through this link, and return the updated grant.

        Only one key is checked at a time. The attempt counts as failed from the start, so that a crash cannot give it
        back.
        """

        def write(connection: Connection, holder: TokenHolder) -> WebGrant:
            if holder.grants.being_tried:
                raise KeyCheckInProgress
            grant = replace(holder.grants, being_tried=True, failures=holder.grants.failures + 1)
            web_auth.change(connection, hash_token(token), grant)
            return grant

        return await self._write(token, GrantPurpose.KEY_ENTRY, write)

    async def fail_key_attempt(self, token: str) -> None:
        """End a failed attempt: allow another, or remove the link if none is left."""

        def write(connection: Connection, holder: TokenHolder) -> None:
            if holder.grants.tries_left:
                web_auth.change(connection, hash_token(token), replace(holder.grants, being_tried=False))
            else:
                web_auth.remove(connection, hash_token(token))

        await self._write(token, GrantPurpose.KEY_ENTRY, write)

    async def finish_key_attempt(self, token: str, linked: LinkResult) -> None:
        """Use up the link and notify the user in the chat, even if the link has expired meanwhile."""

        def write(connection: Connection) -> None:
            web_auth.remove(connection, hash_token(token))
            event = AccountLinked(self._context.label(linked.account), linked.replaced_key)
            outbox.add(connection, linked.account.user_id, event, self._context.clock())

        with writing_for(linked.account.user_id):
            await self._db.write(write)

    async def check_rate_limit(self, session: str, request: ExchangeRequest) -> None:
        """Count one exchange request against the user's rate limit, or raise TooManyRequests.

        Some exchanges have one rate limit for all our users, so all of a user's sessions share one limit.
        """

        def write(connection: Connection, holder: TokenHolder) -> None:
            now, user_grants = self._context.clock(), web_auth.of_user(connection, holder.user.id)
            rested_at = max(now, *(each.rested_at.get(request, now) for each in user_grants))
            if wait := request.wait_time(rested_at, now):
                raise TooManyRequests(math.ceil(wait.total_seconds()))
            updated = holder.grants.rested_at | {request: rested_at + request.rest}
            web_auth.change(connection, hash_token(session), replace(holder.grants, rested_at=updated))

        await self._write(session, GrantPurpose.SESSION, write)

    async def _write(self, token: str, purpose: GrantPurpose, write: Callable[[Connection, TokenHolder], T]) -> T:
        """Run `write` in a transaction for the token's holder.

        The token is checked again inside the transaction, where the user's other writes, on any replica, have to wait.
        """
        with writing_for((await self.authenticate(token, purpose)).user.id):
            return await self._db.write(
                lambda connection: write(connection, self._holder(connection, hash_token(token), purpose))
            )

    def _issue(self, connection: Connection, user_id: int, grant: WebGrant) -> str:
        _require_user(connection, user_id, grant.purpose)
        token, now = new_token(), self._context.clock()
        web_auth.add(
            connection, hash_token(token), web_auth.IssuedGrant(user_id, grant, now + grant.purpose.lifetime), now
        )
        return token

    def _holder(self, connection: Connection, token_hash: str, purpose: GrantPurpose) -> TokenHolder:
        issued = web_auth.find(connection, token_hash, self._context.clock())
        if issued is None or issued.grants.purpose is not purpose:
            raise InvalidToken(purpose)
        return TokenHolder(_require_user(connection, issued.user_id, purpose), issued.grants)


def _require_user(connection: Connection, user_id: int, purpose: GrantPurpose) -> User:
    """Return the user, or raise InvalidToken if they are unknown, revoked or unconfirmed."""
    user = users.get(connection, user_id)
    if user is None or user.revoked or user.unconfirmed:
        raise InvalidToken(purpose)
    return user
