"""Checks that the master key matches the database, and that it decrypts the stored exchange keys."""

from collections.abc import Sequence
from pathlib import Path

from botsvc.common.vault import Vault, VaultError, read_key_file
from botsvc.config import Settings
from botsvc.domain.accounts import Health
from botsvc.domain.errors import listed
from botsvc.errors import StartupError
from botsvc.storage.admin.bootstrap import postgres_url
from botsvc.storage.admin.master_key import find_vault
from handlers.doctor.database_contents import DatabaseContents, StoredAccount
from handlers.doctor.findings import Finding, Findings, counted, failure, ok, startup_failure, warning

_MAX_NAMED_ACCOUNTS = 5
_RELINK_FIX = "Its owner sends /connect with the same name and a working key, which keeps the account's hooks."


def check_keys(settings: Settings, contents: DatabaseContents | None) -> Findings:
    key_file = settings.data_dir / "master.key"
    try:
        finding, vault = _check_master_key(settings, key_file, contents.key_id if contents else None)
    except StartupError as error:
        return {
            "Master key": startup_failure(
                error, "Set BOTSVC_MASTER_KEY, or let the service's user read the key's file."
            )
        }
    except OSError as error:
        text = f"{key_file} cannot be read: {error.strerror}."
        return {"Master key": failure(text, "Run this as the user that runs the service, who must own that file.")}
    if contents is None:
        return {"Master key": warning("It could not be compared with the database.", "Mend the database first.")}
    return {"Master key": finding} | ({"Stored keys": _check_stored_keys(vault, contents.accounts)} if vault else {})


def _check_master_key(settings: Settings, key_file: Path, expected: str | None) -> tuple[Finding, Vault | None]:
    is_shared = postgres_url(settings) is not None
    # Handle these two cases here, because find_vault would write a file.
    if settings.master_key is None and not is_shared:
        next_file = key_file.with_suffix(".next")
        if next_file.exists() and (vault := Vault(read_key_file(next_file))).key_id == expected:
            text = f"A rotation was cut short, and the database's key is in {next_file}."
            return warning(text, f"The next start finishes it. Then save {key_file} apart from your backups."), vault
        if expected is None and not key_file.exists():
            return ok(f"The first start makes {key_file}. Save it apart from your backups."), None
    source = "BOTSVC_MASTER_KEY" if settings.master_key else key_file
    text = f"{source} is this database's key." if expected else f"The first start will take {source}."
    return ok(text), find_vault(settings, expected, is_shared)


def _check_stored_keys(vault: Vault, accounts: Sequence[StoredAccount]) -> Finding:
    if unreadable := [account for account in accounts if not _can_decrypt(vault, account)]:
        return failure(f"The key of {_account_names(unreadable)} does not open.", _RELINK_FIX)
    if refused := [account for account in accounts if account.health == Health.KEY_REFUSED]:
        return warning(f"The exchange last refused the key of {_account_names(refused)}.", _RELINK_FIX)
    return ok(f"{counted(len(accounts), 'key')} opened." if accounts else "No account is linked.")


def _can_decrypt(vault: Vault, account: StoredAccount) -> bool:
    try:
        vault.open(account.sealed_key or "", account.user_id, account.id)
    except VaultError:
        return False
    return True


def _account_names(accounts: Sequence[StoredAccount]) -> str:
    names = [f"{account.name} (user {account.user_id})" for account in accounts[:_MAX_NAMED_ACCOUNTS]]
    more = len(accounts) - len(names)
    return listed([*names, f"{more} more"] if more else names, "and")
