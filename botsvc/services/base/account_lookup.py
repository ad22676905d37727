"""The names that users give to accounts and hooks."""

import re
from collections.abc import Sequence

from sqlalchemy import Connection

from botsvc.domain.accounts import Account, User
from botsvc.domain.errors import AmbiguousInput, Refusal, listed, quoted
from botsvc.storage.repositories import accounts

# Short enough for a button's 64 bytes, and too short to be a key typed in the wrong place.
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,19}")


class NoAccounts(Refusal):
    def __init__(self) -> None:
        super().__init__("You have no exchange account linked yet. Start with /connect.")


class WhichAccount(Refusal):
    def __init__(self, names: Sequence[str]) -> None:
        super().__init__(f"On which account: {listed(names)}? /use picks one for good.")
        self.names = tuple(names)


def check_name(name: str, of_what: str) -> None:
    # The name is not repeated back, in case it is a key.
    if not _NAME.fullmatch(name):
        raise Refusal(f"The name of {of_what} can have up to 20 letters (a to z), digits, - and _, such as main.")


def linked_accounts(connection: Connection, user: User, name: str | None = None) -> list[Account]:
    """All of the user's, or the one named; never none."""
    linked = accounts.of_user(connection, user.id)
    if not linked:
        raise NoAccounts
    return linked if name is None else [account_named(linked, name)]


def account_named(linked: Sequence[Account], name: str) -> Account:
    if not linked:
        raise NoAccounts
    for account in linked:
        if account.name.lower() == name.lower():
            return account
    names = [account.name for account in linked]
    raise AmbiguousInput(f"You have no account named {quoted(name)}. You have {listed(names, 'and')}.", name, names)


def choose_account(fitting: Sequence[Account], default_account_id: int | None) -> Account:
    if not fitting:
        raise NoAccounts
    chosen = fitting if len(fitting) == 1 else [account for account in fitting if account.id == default_account_id]
    if not chosen:
        raise WhichAccount([account.name for account in fitting])
    return chosen[0]
