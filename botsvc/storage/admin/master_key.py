"""Finds and rotates the master key, which encrypts the stored exchange keys."""

from pathlib import Path

from sqlalchemy import Connection, Engine, select, update

from botsvc.common.vault import MASTER_KEY_FORMAT, Vault, VaultError, create_key_file, decode_master_key, read_key_file
from botsvc.config import Settings
from botsvc.errors import StartupError
from botsvc.storage.db.postgres import is_postgres, lock_all_writes
from botsvc.storage.repositories import db_metadata
from botsvc.storage.tables import accounts


def open_vault(engine: Engine, settings: Settings) -> Vault:
    """Return a vault for this database's master key, and refuse any other key.

    The first call records the key's id in the database.
    """
    with engine.begin() as connection:
        lock_all_writes(connection)
        expected = db_metadata.get(connection, db_metadata.MASTER_KEY_ID)
        vault = find_vault(settings, expected, is_postgres(engine))
        if expected is None:
            db_metadata.put(connection, db_metadata.MASTER_KEY_ID, vault.key_id)
    return vault


def find_vault(settings: Settings, expected: str | None, is_shared: bool) -> Vault:
    """Return a vault for the key in the settings or, on SQLite, in the key file.

    `expected` is the id of the database's key, or None for a new database. This can write: it creates the key file for
    a new database, and finishes an interrupted rotation.
    """
    key_file = _key_file(settings)
    try:
        if settings.master_key is not None:
            source, key = "BOTSVC_MASTER_KEY", decode_master_key(settings.master_key.get_secret_value())
        elif is_shared:
            raise StartupError(f"With PostgreSQL, every replica needs the same BOTSVC_MASTER_KEY: {MASTER_KEY_FORMAT}.")
        elif _finish_rotation(key_file, expected) or key_file.exists():
            source, key = str(key_file), read_key_file(key_file)
        elif expected is None:
            source, key = str(key_file), create_key_file(key_file)
        else:
            raise StartupError(
                f"The master key for this database is missing. Set BOTSVC_MASTER_KEY, or put it back in {key_file}."
            )
    except OSError as error:
        raise StartupError(f"{key_file} cannot be used: {error.strerror}.") from None
    if expected not in (None, Vault(key).key_id):
        raise StartupError(
            f"The master key in {source} is not the one that this database was encrypted with. "
            "Restore that key; nothing has been changed."
        )
    return Vault(key)


def rotate(engine: Engine, settings: Settings) -> str:
    """Re-encrypt every exchange key under a new master key, and return a message for the operator.

    The keys are re-encrypted in one transaction. A generated master key is written to disk before it begins.
    """
    key_file, supplied_key = _key_file(settings), settings.new_master_key
    if (settings.master_key is None) != (supplied_key is None):
        raise StartupError(
            f"Set both BOTSVC_MASTER_KEY and BOTSVC_NEW_MASTER_KEY, each {MASTER_KEY_FORMAT}; "
            f"or neither, for {key_file}."
        )
    new = Vault(decode_master_key(supplied_key.get_secret_value())) if supplied_key else None
    advice = "Put the new key in BOTSVC_MASTER_KEY, and remove BOTSVC_NEW_MASTER_KEY."
    with engine.begin() as connection:
        if new and db_metadata.get(connection, db_metadata.MASTER_KEY_ID) == new.key_id:
            return f"The database already uses the new key. {advice}"
    old = open_vault(engine, settings)
    new = new or Vault(create_key_file(key_file.with_suffix(".next")))
    with engine.begin() as connection:
        lock_all_writes(connection)
        resealed, damaged = _reseal(connection, old, new)
    if supplied_key is None:
        _finish_rotation(key_file, new.key_id)
        advice = f"Save {key_file} apart from your backups. The old key is in {_retired_key_file(key_file, old)}."
    damage_note = f" {damaged} could not be opened, and must be linked again." if damaged else ""
    return f"Encrypted {resealed} exchange key(s) again.{damage_note} {advice} Earlier backups still need the old key."


def _reseal(connection: Connection, old: Vault, new: Vault) -> tuple[int, int]:
    """Re-encrypt the stored keys. Return how many were re-encrypted, and how many could not be decrypted."""
    rows, damaged = connection.execute(select(accounts).where(accounts.c.sealed_key.is_not(None))).all(), 0
    for row in rows:
        try:
            sealed = new.seal(old.open(row.sealed_key, row.user_id, row.id), row.user_id, row.id)
        except VaultError:
            damaged += 1
        else:
            connection.execute(update(accounts).where(accounts.c.id == row.id).values(sealed_key=sealed))
    db_metadata.put(connection, db_metadata.MASTER_KEY_ID, new.key_id)
    return len(rows) - damaged, damaged


def _finish_rotation(key_file: Path, expected: str | None) -> bool:
    """Move the `.next` key file into place if the database already uses that key. Return whether it moved."""
    next_file = key_file.with_suffix(".next")
    if not next_file.exists() or Vault(read_key_file(next_file)).key_id != expected:
        return False
    if key_file.exists():
        key_file.replace(_retired_key_file(key_file, Vault(read_key_file(key_file))))
    next_file.replace(key_file)
    return True


def _key_file(settings: Settings) -> Path:
    return settings.data_dir / "master.key"


def _retired_key_file(key_file: Path, vault: Vault) -> Path:
    return key_file.with_suffix(f".old-{vault.key_id}")
