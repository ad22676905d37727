"""Users, their accounts and their hooks."""

from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum

from botsvc.domain.hook_rules import AccountLimits, HookRules
from botsvc.domain.positions import MarginSettings
from botsvc.domain.preferences import Preferences


class Admission(StrEnum):
    """How a user got in. The first two make an admin."""

    SETTING = "setting"
    CLAIM = "claim"
    INVITE = "invite"


@dataclass(frozen=True)
class User:
    # The Telegram user id, which is also the id of their private chat.
    id: int
    name: str
    admission: Admission
    revoked: bool
    paused: bool
    # Whether they have blocked the bot; their messages then wait.
    unreachable: bool
    default_account_id: int | None
    preferences: Preferences

    @property
    def is_admin(self) -> bool:
        return self.admission is not Admission.INVITE


class Health(StrEnum):
    OK = "ok"
    BLIND = "blind"
    KEY_REFUSED = "key_refused"


@dataclass(frozen=True)
class AccountLabel:
    name: str
    exchange_title: str


@dataclass(frozen=True)
class Account:
    id: int
    user_id: int
    exchange: str
    name: str
    health: Health
    linked_at: datetime
    # For new positions.
    terms: MarginSettings
    limits: AccountLimits


@dataclass(frozen=True)
class Hook:
    id: int
    user_id: int
    name: str
    account_ids: tuple[int, ...]
    rules: HookRules
