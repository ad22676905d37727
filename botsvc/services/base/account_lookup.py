"""Finds a user's accounts by name, and validates the names of accounts and hooks."""

import re
from collections.abc import Sequence

from sqlalchemy import Connection

from botsvc.domain.accounts import Account, User
from botsvc.domain.errors import AmbiguousInput, Refusal, listed, quoted
from botsvc.storage.repositories import accounts

# Short enough for a Telegram button's 64 bytes of data, and too short to be an API key typed in the wrong place.
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,19}")


class NoAccounts(Refusal):
    """The user has no linked account."""

    def __init__(self) -> None:
        super().__init__("You have no exchange account linked yet. Start with /connect.")


class WhichAccount(Refusal):
    """Several accounts fit and none of them is the default, so the user must choose."""

    def __init__(self, names: Sequence[str]) -> None:
        super().__init__(f"On which account: {listed(names)}? /use picks one for good.")
        self.names = tuple(names)


def check_name(name: str, subject: str) -> None:
    """Raise Refusal unless `name` is valid. `subject` says what is being named, such as "an account"."""
    # The message does not quote the name, in case it is an API key.
    if not _NAME.fullmatch(name):
        raise Refusal(f"The name of {subject} can have up to 20 letters (a to z), digits, - and _, such as main.")


def linked_accounts(connection: Connection, user: User, name: str | None = None) -> list[Account]:
    """Return all the user's accounts, or only the one named. Raise NoAccounts if there are none."""
    linked = accounts.of_user(connection, user.id)
    if not linked:
        raise NoAccounts
    return linked if name is None else [account_named(linked, name)]


def account_named(linked: Sequence[Account], name: str) -> Account:
    """Return the account with this name, ignoring case, or raise a refusal that lists the user's accounts."""
    if not linked:
        raise NoAccounts
    for account in linked:
        if account.name.lower() == name.lower():
            return account
    names = [account.name for account in linked]
    raise AmbiguousInput(f"You have no account named {quoted(name)}. You have {listed(names, 'and')}.", name, names)


def choose_account(candidates: Sequence[Account], default_account_id: int | None) -> Account:
    """Return the only candidate, or else the default among them. Raise WhichAccount if there is neither."""
    if not candidates:
        raise NoAccounts
    chosen = (
        candidates if len(candidates) == 1 else [account for account in candidates if account.id == default_account_id]
    )
    if not chosen:
        raise WhichAccount([account.name for account in candidates])
    return chosen[0]
