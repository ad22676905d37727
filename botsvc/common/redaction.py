"""Redacts secrets from log lines, whichever code wrote them."""

import re
import weakref
from collections import Counter

HIDDEN = "[hidden]"

# Secrets are matched word by word, so that the cost of a line does not grow with the number of accounts.
_WORD = re.compile(r"[A-Za-z0-9_-]{8,}")
_SECRET_PATTERNS = re.compile(
    r"(?<=/hooks/tradingview/)[\w%-]+|(?<=/hooks/bitdax/)[\w%-]+"  # tokens in our own routes
    r"|(?<=/app/key/)[\w%-]+|(?<=/app/login/)[\w%-]+"
    r"|(?<=/bot)\d+(?::|%3A)[\w-]+"  # the bot token in a Telegram URL
    r"|(?<=://)[^\s/:@]*:[^\s/@]*(?=@)"  # the login in a URL, whose password may be too short to match as a word
    r"|\b[0-9a-fA-F]{64}\b"  # signatures
)
_secret_words: Counter[str] = Counter()


def register_secrets(owner: object, *secrets: str) -> None:
    """Redact these values until `owner` is garbage-collected.

    Only runs of eight or more letters, digits, underscores and hyphens are matched.
    """
    words = Counter(word for secret in secrets for word in _WORD.findall(secret))
    _secret_words.update(words)
    weakref.finalize(owner, _forget, words)


def redact(text: str) -> str:
    """Replace registered secrets, tokens in URLs and request signatures with a placeholder."""
    return _WORD.sub(lambda word: HIDDEN if word[0] in _secret_words else word[0], _SECRET_PATTERNS.sub(HIDDEN, text))


def _forget(words: Counter[str]) -> None:
    _secret_words.subtract(words)
    for word in words:
        if _secret_words[word] <= 0:
            del _secret_words[word]
