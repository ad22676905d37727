"""Tokens for hooks and invitations. Only their hashes are stored."""

import hashlib
import secrets


def new_token() -> str:
    """192 random bits, in the characters that both a URL and Telegram's start links allow."""
    return secrets.token_urlsafe(24)


def hash_token(token: str) -> str:
    # Nothing slower is needed: a random token has no dictionary to try.
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


def hash_key(exchange: str, key: str) -> str:
    return hash_token(f"{exchange} {key}")
