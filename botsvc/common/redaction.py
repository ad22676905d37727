"""Keeps secrets out of the log, whoever writes to it."""

import re
import weakref
from collections import Counter

HIDDEN = "[hidden]"

# Secrets are matched word by word, so that the cost of a line does not grow with the number of accounts.
_WORD = re.compile(r"[A-Za-z0-9_-]{8,}")
_SHAPES = re.compile(
    r"(?<=/hooks/tradingview/)[\w%-]+|(?<=/hooks/bitdax/)[\w%-]+"  # tokens in our own routes
    r"|(?<=/app/key/)[\w%-]+|(?<=/app/login/)[\w%-]+"
    r"|(?<=/bot)\d+(?::|%3A)[\w-]+"  # the bot token in a Telegram URL
    r"|\b[0-9a-fA-F]{64}\b"  # signatures
)
_secret_words: Counter[str] = Counter()


def register_secrets(owner: object, *secrets: str) -> None:
    """Hides these values for as long as their owner lives."""
    words = Counter(word for secret in secrets for word in _WORD.findall(secret))
    _secret_words.update(words)
    weakref.finalize(owner, _forget, words)


def redact(text: str) -> str:
    return _WORD.sub(lambda word: HIDDEN if word[0] in _secret_words else word[0], _SHAPES.sub(HIDDEN, text))


def _forget(words: Counter[str]) -> None:
    _secret_words.subtract(words)
    for word in words:
        if _secret_words[word] <= 0:
            del _secret_words[word]
