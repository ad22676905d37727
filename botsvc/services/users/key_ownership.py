"""Keeps each API key to one account, since two users who trade the same coins would end each other's stops."""

from sqlalchemy import Connection

from botsvc.domain.accounts import Account
from botsvc.domain.errors import Refusal
from botsvc.storage.repositories import accounts, db_metadata


def claim_key(connection: Connection, user_id: int, key_hash: str, replacing: Account | None) -> None:
    """Raise a Refusal if another account has the key. Call it in the write that stores the key, with no other running.

    Accounts that already share a key may enter it again, and may follow each other to its replacement.
    """
    holders = accounts.all_with_key(connection, key_hash)
    if replacing and any(each.id == replacing.id for each in holders):
        return
    if own := next((each for each in holders if each.user_id == user_id), None):
        raise Refusal(f"That key is already linked, as {own.name}.")
    followed = db_metadata.get(connection, db_metadata.shared_key_with(replacing.id)) if replacing else None
    if holders and all(str(each.id) != followed for each in holders):
        raise Refusal(
            "That key is already linked to this bot, so it was not stored. Two users on one exchange account would "
            "sell each other's coins. Use a key of a separate account or sub-account. If nobody else should have "
            "this key, delete it on the exchange."
        )
    if replacing:
        db_metadata.remove(connection, db_metadata.shared_key_with(replacing.id))
        for other in accounts.sharing_key_with(connection, replacing.id):
            db_metadata.put(connection, db_metadata.shared_key_with(other.id), str(replacing.id))
