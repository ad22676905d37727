"""Encrypts exchange credentials at rest, with AES-256-GCM under the master key."""

import base64
import hashlib
import hmac
import json
import os
import re
from pathlib import Path

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from botsvc.common.credentials import Credentials
from botsvc.common.text import clean_text, decode
from botsvc.errors import StartupError

MASTER_KEY_FORMAT = "32 bytes in URL-safe base64 (make one with: openssl rand -base64 32 | tr '+/' '-_')"
_FORMAT = "v1"
_NONCE_BYTES = 12


class VaultError(Exception):
    """A sealed value was altered, moved to another row, or sealed under another master key."""


class Vault:
    """Encrypts (seals) and decrypts (opens) credentials under one master key.

    A sealed value has the form `v1.<key id>.<base64 of nonce, ciphertext and tag>`.
    """

    def __init__(self, master_key: bytes) -> None:
        self._cipher = AESGCM(master_key)
        # Identifies the key without revealing it, so that a key rotation can recognise the rows that it has done.
        self.key_id = hmac.new(master_key, b"botsvc key id", hashlib.sha256).hexdigest()[:12]

    def seal(self, credentials: Credentials, user_id: int, account_id: int) -> str:
        """Encrypt credentials so that they can be opened only for the same user and account."""
        nonce = os.urandom(_NONCE_BYTES)
        plaintext = json.dumps([credentials.key, credentials.secret]).encode()
        sealed = nonce + self._cipher.encrypt(nonce, plaintext, _associated_data(user_id, account_id))
        return f"{_FORMAT}.{self.key_id}.{base64.urlsafe_b64encode(sealed).decode()}"

    def open(self, stored: str, user_id: int, account_id: int) -> Credentials:
        """Decrypt a sealed value, or raise VaultError."""
        prefix = f"{_FORMAT}.{self.key_id}."
        if not stored.startswith(prefix):
            raise VaultError("it was sealed under another master key")
        try:
            sealed = base64.urlsafe_b64decode(stored.removeprefix(prefix))
            plaintext = self._cipher.decrypt(
                sealed[:_NONCE_BYTES], sealed[_NONCE_BYTES:], _associated_data(user_id, account_id)
            )
        except (InvalidTag, ValueError):
            raise VaultError("it is damaged, or belongs to another account") from None
        return Credentials(*json.loads(plaintext))


def _associated_data(user_id: int, account_id: int) -> bytes:
    return f"botsvc {_FORMAT} user {user_id} account {account_id}".encode()


def decode_master_key(text: str) -> bytes:
    """Decode a 32-byte key from URL-safe or standard base64, padded or not, or raise ValueError."""
    if not re.fullmatch(r"[A-Za-z0-9_+/-]{43}=?", text):
        raise ValueError(f"must be {MASTER_KEY_FORMAT}")
    return base64.urlsafe_b64decode(text.rstrip("=") + "=")


def read_key_file(path: Path) -> bytes:
    try:
        return decode_master_key(clean_text(decode(path.read_bytes())))
    except ValueError:
        raise StartupError(f"{path} does not hold a master key. Restore it from your backup.") from None


def create_key_file(path: Path) -> bytes:
    """Generate a master key, write it to a file that only its owner can read, and return it.

    The write is atomic and synced, so the whole key is on disk before anything is sealed under it.
    """
    key = os.urandom(32)
    temporary = path.with_suffix(".new")
    with os.fdopen(os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as file:
        file.write(base64.urlsafe_b64encode(key) + b"\n")
        file.flush()
        os.fsync(file.fileno())
    temporary.replace(path)
    directory = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(directory)
    finally:
        os.close(directory)
    return key
