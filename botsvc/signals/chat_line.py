"""The arguments of /buy, /sell and /amend."""

import re
from dataclasses import dataclass

from botsvc.domain.errors import Refusal, quoted
from botsvc.domain.intents import Intent, Measure, Price, Side, Size
from botsvc.domain.markets import require_spot
from botsvc.signals.market_names import read_market
from botsvc.signals.numbers import read_price, read_size
from botsvc.signals.text import fold

_ORDER_CLAUSES = {"@": "price", "at": "price", "on": "account", "market": "market", "limit": "limit"}
_AMEND_CLAUSES = {"@": "price", "at": "price", "price": "price", "size": "size", "qty": "size", "quantity": "size"}
_UNSUPPORTED = {
    "stop": "stop orders",
    "sl": "a stop-loss",
    "tp": "a take-profit",
    "trail": "a trailing stop",
    "margin": "margin orders",
}
_NUMERIC = re.compile(r"[$₹]?[\d.,]+[k%]?", re.IGNORECASE)


class Incomplete(Refusal):
    """A line that lacks its market or its size. The answer belongs between `before` and `after`."""

    def __init__(self, missing: str, before: str, after: str) -> None:
        super().__init__(f"The {missing} is missing. Write it like: buy BTCUSDT 0.01")
        self.missing = missing
        self.before = before
        self.after = after


@dataclass(frozen=True)
class AmendLine:
    price: Price | None
    size: Size | None


def read_order_line(side: Side, arguments: str) -> Intent:
    """MARKET SIZE [@ PRICE] [on ACCOUNT]"""
    words = _words(arguments)
    if len(words) > 1 and _NUMERIC.fullmatch(words[0]) and words[1].lower() not in _ORDER_CLAUSES:
        words[0], words[1] = words[1], words[0]
    if not words or words[0].lower() in _ORDER_CLAUSES or _NUMERIC.fullmatch(words[0]):
        raise Incomplete("market", "", " ".join(words))
    market = read_market(words[0])
    require_spot(market)

    size_words, clauses = _clauses(words[1:], _ORDER_CLAUSES)
    if not size_words:
        raise Incomplete("size", words[0], " ".join(words[1:]))
    if clauses.get("limit") and "price" not in clauses:
        clauses["price"] = clauses.pop("limit")
    for flag in ("market", "limit"):
        if clauses.get(flag):
            raise Refusal(f"I can't place {quoted(' '.join(clauses[flag]))} after “{flag}”. A price goes after @.")
    if "limit" in clauses and "price" not in clauses:
        raise Refusal("A limit order needs its price, as in: buy BTCUSDT 0.01 @ 59000")
    if "market" in clauses and "price" in clauses:
        raise Refusal("That asks for both a market order and a limit price. Keep one.")
    if "account" in clauses and len(clauses["account"]) != 1:
        raise Refusal("“on” takes one account's name. /accounts lists them.")
    return Intent(
        side=side,
        market=market,
        size=read_size(_one_amount(size_words, "size")),
        limit=read_price(_one_amount(clauses["price"], "price")) if "price" in clauses else None,
        account_name=clauses["account"][0] if "account" in clauses else None,
    )


def read_amend_line(arguments: str) -> AmendLine:
    """What follows the order's id: `@ PRICE`, `size SIZE`, both, or `SIZE @ PRICE` as in /buy."""
    leading, clauses = _clauses(_words(arguments.replace("=", " ")), _AMEND_CLAUSES)
    if leading and "price" in clauses and "size" not in clauses:
        clauses["size"] = leading
    elif leading:
        typed = " ".join(leading)
        raise Refusal(f"{quoted(typed)} could be the new price or the new size. Put “@” or “size” before it.")
    size = read_size(_one_amount(clauses["size"], "size")) if "size" in clauses else None
    if size is not None and size.measure in (Measure.PERCENT, Measure.VALUE):
        raise Refusal("Give the order's new total in coins, as in: size 0.02")
    return AmendLine(read_price(_one_amount(clauses["price"], "price")) if "price" in clauses else None, size)


def _words(arguments: str) -> list[str]:
    return re.sub(r" ?/ ?", "/", " ".join(fold(arguments).replace("@", " @ ").split())).split()


def _clauses(words: list[str], keywords: dict[str, str]) -> tuple[list[str], dict[str, list[str]]]:
    """The words before the first keyword, and those after each."""
    leading: list[str] = []
    clauses: dict[str, list[str]] = {}
    current = leading
    for word in words:
        lowered = word.lower()
        if current is clauses.get("account") and not current:
            current.append(word)
        elif lowered in _UNSUPPORTED or re.fullmatch(r"[\d.]+x|x\d+", lowered):
            feature = _UNSUPPORTED.get(lowered, "leverage or ladders")
            raise Refusal(f"This version does not offer {feature} ({quoted(word)}), and will not trade without it.")
        elif lowered in keywords:
            if clauses.get(keywords[lowered]):
                raise Refusal(f"The {keywords[lowered]} is given twice. Keep one.")
            current = clauses[keywords[lowered]] = []
        else:
            current.append(word)
    return leading, clauses


def _one_amount(words: list[str], what: str) -> str:
    if not words:
        raise Refusal(f"The {what} is missing.")
    # "10 250" may be one number, or a size and a price without its @.
    if sum(bool(re.match(r"[$₹]?[\d.,]+(?![\d.,]*[a-z]{2})", word, re.IGNORECASE)) for word in words) > 1:
        raise Refusal(
            f"{quoted(' '.join(words))} holds more than one number where the {what} belongs. "
            "Write a number without spaces, and put @ before a price."
        )
    return " ".join(words)
