"""Users, their exchange accounts and their hooks."""

from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum

from botsvc.domain.hook_rules import AccountLimits, HookRules
from botsvc.domain.positions import MarginSettings
from botsvc.domain.preferences import Preferences


class Admission(StrEnum):
    """How a user was granted access.

    SETTING: listed in BOTSVC_ADMINS. CLAIM: used the invitation that the service itself issued. INVITE: invited by an
    admin. The first two make the user an admin.
    """

    SETTING = "setting"
    CLAIM = "claim"
    INVITE = "invite"


@dataclass(frozen=True)
class User:
    """A Telegram user who has been granted access to the bot."""

    # The Telegram user id, which is also the id of their private chat.
    id: int
    name: str
    admission: Admission
    revoked: bool
    paused: bool
    # Whether the user has blocked the bot. Their notifications then wait in the outbox.
    unreachable: bool
    default_account_id: int | None
    preferences: Preferences
    # After a restore: the user may have been revoked since the backup, and can do nothing until they are confirmed.
    unconfirmed: bool = False

    @property
    def is_admin(self) -> bool:
        return self.admission is not Admission.INVITE and not self.unconfirmed


class Health(StrEnum):
    """Whether the service can read an account from its exchange."""

    OK = "ok"
    # The exchange has not answered for some time.
    BLIND = "blind"
    KEY_REFUSED = "key_refused"


@dataclass(frozen=True)
class AccountLabel:
    """The names by which messages refer to an account and its exchange."""

    name: str
    exchange_title: str


@dataclass(frozen=True)
class Account:
    """An exchange account that a user has connected."""

    id: int
    user_id: int
    exchange: str
    name: str
    health: Health
    linked_at: datetime
    # The default margin settings for new positions.
    terms: MarginSettings
    limits: AccountLimits


@dataclass(frozen=True)
class Hook:
    """A user's webhook: the accounts that its alerts trade on, and the rules that they trade by."""

    id: int
    user_id: int
    name: str
    account_ids: tuple[int, ...]
    rules: HookRules
    # After a restore: its URL may have been replaced since the backup, and it takes no alert until it is confirmed.
    unconfirmed: bool = False
