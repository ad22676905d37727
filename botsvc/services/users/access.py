"""Decides who may use the bot. Nobody may until they are admitted."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from datetime import timedelta

from sqlalchemy import Connection

from botsvc.common.tokens import hash_token, new_token
from botsvc.domain.accounts import Admission, User
from botsvc.domain.errors import Refusal
from botsvc.domain.events import AccessConfirmed, AccessRevoked, UserJoined
from botsvc.domain.orders import LIVE
from botsvc.services.base.context import ServiceContext
from botsvc.storage.db.after_commit import Topic, announce
from botsvc.storage.db.work_owner import working_for
from botsvc.storage.repositories import accounts, hooks, orders, outbox, positions, users, web_auth

INVITE_LIFETIME = timedelta(days=7)


@dataclass(frozen=True)
class UserSummary:
    """What an admin may see of a user: counts, and no details of their trading."""

    user: User
    accounts: int
    hooks: int
    open_orders: int
    positions: int


class AccessService:
    """Admits, identifies, confirms and revokes users."""

    def __init__(self, context: ServiceContext) -> None:
        self._context = context
        self._db = context.db

    async def sync_admins(self) -> str | None:
        """Admit the admins in the BOTSVC_ADMINS setting, and revoke those who were removed from it.

        If that leaves no admin, or only one who is unconfirmed, return a token with which someone can claim the bot.
        Earlier claim tokens stop working.
        """
        token, admins, now = new_token(), self._context.settings.admins, self._context.clock()

        def write(connection: Connection) -> str | None:
            for user in users.list_all(connection):
                if user.admission is Admission.SETTING and user.id not in admins and not user.revoked:
                    self._revoke(connection, user)
            for user_id in admins:
                users.admit(connection, user_id, Admission.SETTING, now)
            users.drop_invites_by(connection, None)
            if any(user.is_admin and not user.revoked for user in users.list_all(connection)):
                return None
            users.add_invite(connection, hash_token(token), None, now + INVITE_LIFETIME)
            return token

        return await self._db.write(write)

    async def identify(self, user_id: int, name: str) -> User | None:
        """Return the user, updating their stored name, or None if they are unknown or revoked."""
        user = await self._db.read(users.get, user_id)
        if user is None or user.revoked:
            return None
        if user.name != name:
            await self._db.write(users.change, user_id, name=name)
        return replace(user, name=name)

    def serving(self, user: User) -> AbstractContextManager[None]:
        """Mark a block as this user's request, so that it ends with AccountRemoved if they are erased meanwhile."""
        return working_for(user.id)

    async def redeem(self, token: str, user_id: int, name: str) -> bool:
        """Admit a user with an invite or claim token, using it up. Return whether it was accepted."""
        now, token_hash = self._context.clock(), hash_token(token)

        def write(connection: Connection) -> bool:
            invite, existing = users.find_invite(connection, token_hash, now), users.get(connection, user_id)
            # An admin who tries their own link must not use it up.
            if invite is None or (invite.invited_by and existing and not (existing.revoked or existing.unconfirmed)):
                return False
            users.drop_invite(connection, token_hash)
            users.admit(connection, user_id, Admission.INVITE if invite.invited_by else Admission.CLAIM, now)
            _announce_access(connection, user_id)
            if existing and existing.unconfirmed:
                self._notify_confirmed(connection, user_id)
            if invite.invited_by:
                outbox.add(connection, invite.invited_by, UserJoined(user_id, name), now)
            return True

        return await self._db.write(write)

    async def invite(self, admin: User) -> str:
        """Create a single-use invite, and return its token."""
        _require_admin(admin)
        token = new_token()
        await self._db.write(users.add_invite, hash_token(token), admin.id, self._context.clock() + INVITE_LIFETIME)
        return token

    async def list_users(self, admin: User) -> list[UserSummary]:
        _require_admin(admin)
        return await self._db.read(
            lambda connection: [_summarise(connection, user) for user in users.list_all(connection)]
        )

    async def confirm(self, admin: User, user_id: int) -> User:
        """Give back the access of a user who has waited since a restore. Their hooks are theirs to confirm."""

        def write(connection: Connection) -> User:
            user = unconfirmed_user(connection, admin, user_id)
            users.change(connection, user_id, unconfirmed=False)
            _announce_access(connection, user_id)
            self._notify_confirmed(connection, user_id)
            return user

        return await self._db.write(write)

    async def preview_revoke(self, admin: User, user_id: int) -> UserSummary:
        """Return the summary of a user whom the admin may revoke, or raise Refusal."""
        return await self._db.read(
            lambda connection: _summarise(connection, _revocable_user(connection, admin, user_id))
        )

    async def revoke(self, admin: User, user_id: int) -> User:
        """Revoke a user's access, invites and web sessions, and notify them of what they still have open."""

        def write(connection: Connection) -> User:
            user = _revocable_user(connection, admin, user_id)
            self._revoke(connection, user)
            return user

        return await self._db.write(write)

    def _notify_confirmed(self, connection: Connection, user_id: int) -> None:
        everyone = users.list_all(connection)
        is_admin = any(user.id == user_id and user.is_admin for user in everyone)
        event = AccessConfirmed(sum(user.unconfirmed for user in everyone) if is_admin else 0)
        outbox.add(connection, user_id, event, self._context.clock())

    def _revoke(self, connection: Connection, user: User) -> None:
        users.change(connection, user.id, revoked=True, unconfirmed=False)
        users.drop_invites_by(connection, user.id)
        web_auth.remove_all(connection, user.id)
        _announce_access(connection, user.id)
        summary = _summarise(connection, user)
        outbox.add(connection, user.id, AccessRevoked(summary.open_orders, summary.positions), self._context.clock())


def unconfirmed_user(connection: Connection, admin: User, user_id: int) -> User:
    """Return a user who waits for this admin's decision after a restore, or raise Refusal."""
    _require_admin(admin)
    user = users.get(connection, user_id) if 0 < user_id < 2**63 else None
    if user is None or user.revoked or not user.unconfirmed:
        raise Refusal("That user is not waiting to be confirmed. /users lists everyone.")
    return user


def _require_admin(user: User) -> None:
    if not user.is_admin:
        raise Refusal("Only an admin can do that.")


def _revocable_user(connection: Connection, admin: User, user_id: int) -> User:
    """Return the user if this admin may revoke them, or raise Refusal."""
    _require_admin(admin)
    user = users.get(connection, user_id) if 0 < user_id < 2**63 else None
    if user is None or user.revoked:
        raise Refusal("There is no such user, or they are already revoked. /users lists them.")
    if user.id == admin.id:
        raise Refusal("You cannot revoke yourself.")
    if user.admission is Admission.SETTING:
        raise Refusal("That admin comes from the BOTSVC_ADMINS setting. Remove them there, and restart.")
    return user


def _summarise(connection: Connection, user: User) -> UserSummary:
    account_ids = [account.id for account in accounts.of_user(connection, user.id)]
    open_orders = orders.in_states(connection, LIVE, account_ids)
    return UserSummary(
        user=user,
        accounts=len(account_ids),
        hooks=len(hooks.of_user(connection, user.id)),
        open_orders=len(open_orders),
        positions=len(positions.open_on(connection, account_ids)),
    )


def _announce_access(connection: Connection, user_id: int) -> None:
    """Have the workers reload the user's price alerts and accounts, after their access has changed."""
    announce(connection, Topic.PRICE_ALERTS, user_id)
    for account in accounts.of_user(connection, user_id):
        announce(connection, Topic.ACCOUNTS, account.id)
