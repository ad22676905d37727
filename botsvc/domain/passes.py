"""What a link to the web pages, or a session there, allows. Stored as JSON: add, never rename."""

from dataclasses import dataclass
from datetime import timedelta
from enum import StrEnum


class Purpose(StrEnum):
    KEY_ENTRY = "key_entry"
    LOGIN = "login"
    SESSION = "session"

    @property
    def life(self) -> timedelta:
        return timedelta(hours=1) if self is Purpose.SESSION else timedelta(minutes=10)


@dataclass(frozen=True)
class Pass:
    purpose: Purpose
    # These three are for key entry.
    exchange: str = ""
    account_name: str = ""
    failures: int = 0
