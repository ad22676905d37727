"""Creates and hashes the tokens for hooks, invitations and web grants. Only their hashes are stored."""

import hashlib
import secrets


def new_token() -> str:
    """Return 192 random bits, in characters that are valid both in a URL and in Telegram's start links."""
    return secrets.token_urlsafe(24)


def hash_token(token: str) -> str:
    # A fast hash is enough, because a random token cannot be found by a dictionary attack.
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


def hash_key(exchange: str, key: str) -> str:
    """Return a hash that identifies an exchange API key without revealing it."""
    return hash_token(f"{exchange} {key}")
