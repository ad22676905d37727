"""Parses the arguments of /transfer, /lend and /deposit."""

import re
from dataclasses import dataclass

from botsvc.domain.errors import Refusal, quoted
from botsvc.domain.intents import Size, SizeUnit
from botsvc.parsing.numbers import read_size

SPOT, FUTURES = "spot", "futures"
_WALLETS = {"spot": SPOT, **dict.fromkeys(("futures", "future", "perp", "perps", "perpetual", "perpetuals"), FUTURES)}
_FROM_OR_TO = re.compile(r"(?:^|\s)(from|to)\s+(?:my\s+|the\s+)?(\S+)(?:\s+wallet)?", re.IGNORECASE)
_SHARE = re.compile(r"(all|\S+ ?%)(?: of)?(?: my)? (\w+)", re.IGNORECASE)
_DAYS = re.compile(r"(.*?)(?:\s+for\s+(\d{1,4})(?: ?d| days?)?|\s+(\d{1,4}) ?(?:d|days?))", re.IGNORECASE | re.DOTALL)


@dataclass(frozen=True)
class TransferLine:
    """The parsed arguments of /transfer."""

    size: Size
    # SPOT, FUTURES, or an account's name or id.
    source: str
    target: str


def read_asset(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9]{1,20}", text):
        raise Refusal(f"{quoted(text)} is not a coin's name. Write it like USDT.")
    return text.upper()


def read_asset_amount(text: str) -> Size:
    """Parse `100 usdt`, `₹5000`, `all usdt` or `50% usdt` into a size whose unit is the asset."""
    if share := _SHARE.fullmatch(" ".join(text.split())):
        return Size(read_size(share[1], "amount").amount, SizeUnit.PERCENT, read_asset(share[2]))
    size = read_size(text, "amount")
    if size.unit in (None, "$"):
        raise Refusal("Name the coin after the amount, as in: 100 usdt")
    return size


def read_transfer(arguments: str) -> tuple[str, dict[str, str]]:
    """Split /transfer's arguments into the amount's text and the wallets named, keyed by "from" and "to"."""
    ends = [(word.lower(), _WALLETS.get(end.lower(), end)) for word, end in _FROM_OR_TO.findall(arguments)]
    if len(dict(ends)) < len(ends):
        raise Refusal("A transfer has one “from” and one “to”.")
    return _FROM_OR_TO.sub("", arguments).strip(), dict(ends)


def bare_wallet_words(arguments: str) -> set[str]:
    """Return the wallet names that were typed without “wallet” after them, and so could be account names."""
    return {
        match[2].lower() for match in _FROM_OR_TO.finditer(arguments) if match[0].endswith(match[2])
    } & _WALLETS.keys()


def transfer_line(amount: str, ends: dict[str, str]) -> TransferLine:
    """Build a transfer from the result of `read_transfer`, inferring the wallets that were not named."""
    source = ends.get("from", FUTURES if ends.get("to") == SPOT else SPOT)
    target = ends.get("to", FUTURES if source == SPOT else SPOT)
    if source.lower() == target.lower():
        raise Refusal("Those are the same wallet.")
    if FUTURES in (source, target) and SPOT not in (source, target):
        raise Refusal("A futures wallet exchanges funds only with its own account's spot wallet.")
    return TransferLine(read_asset_amount(amount), source, target)


def read_loan(arguments: str) -> tuple[Size, int | None]:
    """Parse /lend's arguments into the amount, and the number of days if it is given."""
    match = _DAYS.fullmatch(arguments)
    if match and not int(match[2] or match[3]):
        raise Refusal("A loan lasts at least a day.")
    return (read_asset_amount(match[1]), int(match[2] or match[3])) if match else (read_asset_amount(arguments), None)
