"""Who may use the bot. It is closed by default."""

from dataclasses import dataclass, replace
from datetime import timedelta

from sqlalchemy import Connection

from botsvc.common.tokens import hash_token, new_token
from botsvc.domain.accounts import Admission, User
from botsvc.domain.errors import Refusal
from botsvc.domain.events import AccessRevoked, UserJoined
from botsvc.domain.orders import LIVE
from botsvc.services.base.context import ServiceContext
from botsvc.storage.db.after_commit import Topic, announce
from botsvc.storage.repositories import accounts, hooks, orders, outbox, positions, users, web_auth

INVITE_LIFETIME = timedelta(days=7)


@dataclass(frozen=True)
class UserSummary:
    """What an admin may know of a user: counts, and nothing of their trading."""

    user: User
    accounts: int
    hooks: int
    open_orders: int
    positions: int


class AccessService:
    def __init__(self, context: ServiceContext) -> None:
        self._context = context
        self._db = context.db

    async def sync_admins(self) -> str | None:
        """Makes the admins those of the setting. Returns a claim token if that leaves no admin at all."""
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
        """None for a stranger, and for a user who was revoked."""
        user = await self._db.read(users.get, user_id)
        if user is None or user.revoked:
            return None
        if user.name != name:
            await self._db.write(users.change, user_id, name=name)
        return replace(user, name=name)

    async def redeem(self, token: str, user_id: int, name: str) -> bool:
        now, token_hash = self._context.clock(), hash_token(token)

        def write(connection: Connection) -> bool:
            invite, known = users.find_invite(connection, token_hash, now), users.get(connection, user_id)
            # An admin who tries their own link must not use it up.
            if invite is None or (invite.invited_by and known and not known.revoked):
                return False
            users.drop_invite(connection, token_hash)
            users.admit(connection, user_id, Admission.INVITE if invite.invited_by else Admission.CLAIM, now)
            _announce_access(connection, user_id)
            if invite.invited_by:
                outbox.add(connection, invite.invited_by, UserJoined(user_id, name), now)
            return True

        return await self._db.write(write)

    async def invite(self, admin: User) -> str:
        _require_admin(admin)
        token = new_token()
        await self._db.write(users.add_invite, hash_token(token), admin.id, self._context.clock() + INVITE_LIFETIME)
        return token

    async def list_users(self, admin: User) -> list[UserSummary]:
        _require_admin(admin)
        return await self._db.read(
            lambda connection: [_member(connection, user) for user in users.list_all(connection)]
        )

    async def preview_revoke(self, admin: User, user_id: int) -> UserSummary:
        return await self._db.read(lambda connection: _member(connection, _revocable(connection, admin, user_id)))

    async def revoke(self, admin: User, user_id: int) -> User:
        def write(connection: Connection) -> User:
            user = _revocable(connection, admin, user_id)
            self._revoke(connection, user)
            return user

        return await self._db.write(write)

    def _revoke(self, connection: Connection, user: User) -> None:
        users.change(connection, user.id, revoked=True)
        users.drop_invites_by(connection, user.id)
        web_auth.remove_all(connection, user.id)
        _announce_access(connection, user.id)
        member = _member(connection, user)
        outbox.add(connection, user.id, AccessRevoked(member.open_orders, member.positions), self._context.clock())


def _require_admin(user: User) -> None:
    if not user.is_admin:
        raise Refusal("Only an admin can do that.")


def _revocable(connection: Connection, admin: User, user_id: int) -> User:
    _require_admin(admin)
    user = users.get(connection, user_id) if 0 < user_id < 2**63 else None
    if user is None or user.revoked:
        raise Refusal("There is no such user, or they are already revoked. /users lists them.")
    if user.id == admin.id:
        raise Refusal("You cannot revoke yourself.")
    if user.admission is Admission.SETTING:
        raise Refusal("That admin comes from the BOTSVC_ADMINS setting. Remove them there, and restart.")
    return user


def _member(connection: Connection, user: User) -> UserSummary:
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
    announce(connection, Topic.WATCHES, user_id)
    for account in accounts.of_user(connection, user_id):
        announce(connection, Topic.ACCOUNTS, account.id)
