"""Splits an order command into clauses, each of which starts with a keyword such as `@` or `sl`."""

import re

from botsvc.common.text import normalize_input
from botsvc.domain.errors import Refusal, quoted
from botsvc.domain.intents import TimeInForce

_TIMES_IN_FORCE = {each.value: each.value for each in TimeInForce} | dict.fromkeys(("post-only", "post_only"), "post")
ORDER_CLAUSES = {"@": "price", "at": "price", "on": "account", "market": "market", "limit": "limit", "otc": "OTC"}
ORDER_CLAUSES |= _TIMES_IN_FORCE
SPOT_BUY_CLAUSES = ORDER_CLAUSES | {"sl": "stop-loss", "tp": "take-profit", "trail": "trailing stop", "risk": "risk"}
LEVERAGED_CLAUSES = SPOT_BUY_CLAUSES | {
    "stop": "stop price",
    "trigger": "stop price",
    "with": "margin currency",
    "crossed": "cross",
    **{flag: flag for flag in ("margin", "cross", "isolated")},
}
FLAGS = ("market", "limit", "margin", "cross", "isolated", *TimeInForce)
AMEND_CLAUSES = {"@": "price", "at": "price", "price": "price", "size": "size", "qty": "size", "quantity": "size"}
AMEND_CLAUSES |= {"otc": "OTC"}
_UNSUPPORTED = {
    "stop": "a stop price",
    "sl": "a stop-loss",
    "tp": "a take-profit",
    "trail": "a trailing stop",
    "margin": "margin",
}
LEVERAGE = re.compile(r"[\d.,]+[x×]|[x×]\d+", re.IGNORECASE)


def split_words(arguments: str) -> list[str]:
    """Split arguments into words, making `@` a word of its own and joining `btc / usdt` into one."""
    return re.sub(r" ?/ ?", "/", " ".join(normalize_input(arguments).replace("@", " @ ").split())).split()


def split_clauses(words: list[str], keywords: dict[str, str]) -> tuple[list[str], dict[str, list[str]]]:
    """Return the words before the first keyword, and the words of each clause by the clause's name.

    `keywords` maps each keyword to its clause's name. A repeated clause is refused, and so is a keyword that only other
    order commands support.
    """
    leading: list[str] = []
    clauses: dict[str, list[str]] = {}
    current = leading
    for word in words:
        lowered = word.lower()
        if current is clauses.get("account") and not current:
            current.append(word)
        elif LEVERAGE.fullmatch(word) and keywords is LEVERAGED_CLAUSES:
            if "leverage" in clauses:
                raise Refusal("The leverage is given twice. Keep one.")
            clauses["leverage"] = [word]
        elif lowered not in keywords and (lowered in _UNSUPPORTED or LEVERAGE.fullmatch(word)):
            feature = _UNSUPPORTED.get(lowered, "leverage")
            commands = "/buy, /long and /short" if lowered in SPOT_BUY_CLAUSES else "/long and /short"
            raise Refusal(f"Only {commands} take {feature} ({quoted(word)}), and I will not trade without it.")
        elif lowered in keywords:
            if clauses.get(keywords[lowered]):
                raise Refusal(f"The {keywords[lowered]} is given twice. Keep one.")
            current = clauses[keywords[lowered]] = []
        else:
            current.append(word)
    return leading, clauses


def one_amount(words: list[str], what: str) -> str:
    """Join a clause's words into the text of one amount. Refuse an empty clause, or one with several numbers."""
    if not words:
        raise Refusal(f"The {what} is missing.")
    # "10 250" may be one number, or a size and a price without its @.
    if sum(bool(re.match(r"[$₹]?[\d.,]++(?![a-z]{2})", word, re.IGNORECASE)) for word in words) > 1:
        raise Refusal(
            f"{quoted(' '.join(words))} holds more than one number where the {what} belongs. "
            "Write a number without spaces, and put @ before a price."
        )
    return " ".join(words)
