"""Parses the arguments of /buy, /sell, /long, /short and /amend."""

import re
from dataclasses import dataclass, replace
from decimal import Decimal

from botsvc.domain.errors import Refusal, quoted
from botsvc.domain.intents import ExitType, Ladder, MarginMode, OrderIntent, Price, Size, SizeUnit, TimeInForce
from botsvc.domain.markets import MarketKind, Side, require_spot
from botsvc.parsing.clauses import (
    AMEND_CLAUSES,
    FLAGS,
    LEVERAGE,
    LEVERAGED_CLAUSES,
    ORDER_CLAUSES,
    SPOT_BUY_CLAUSES,
    one_amount,
    split_clauses,
    split_words,
)
from botsvc.parsing.market_names import read_market
from botsvc.parsing.numbers import read_level, read_number, read_price, read_signed, read_size, read_trail

_MAX_LEVERAGE = 200
_MAX_LADDER_ORDERS = 20
_MAX_PEG_PERCENT = 50
_RANGE = re.compile(r"(?<=\S) ?\.{2,3} ?([^\s.]\S*)(?: [x×] ?(\d{1,9})\b)?", re.IGNORECASE)
_NUMERIC = re.compile(r"[$₹]?[\d.,]+[k%]?", re.IGNORECASE)


class IncompleteOrder(Refusal):
    """An order line that lacks its market or its size.

    `missing` says which. Inserting the user's answer between `before` and `after` completes the line.
    """

    def __init__(self, missing: str, before: str, after: str) -> None:
        super().__init__(f"The {missing} is missing. Write it like: buy BTCUSDT 0.01")
        self.missing = missing
        self.before = before
        self.after = after


@dataclass(frozen=True)
class AmendLine:
    """The parsed arguments of /amend. None leaves a value unchanged."""

    price: Price | None
    size: Size | None
    peg: Decimal | None


def read_order_line(side: Side, arguments: str, *, leveraged: bool = False) -> OrderIntent:
    """Parse an order command's arguments into an intent.

    The form is `MARKET SIZE [@ PRICE] [on ACCOUNT]`, and the size may come first. A spot buy also takes clauses such as
    `sl LEVEL` and `tp LEVEL`, and a leveraged order adds others such as `stop PRICE` and `5x`. `botsvc.parsing.clauses`
    lists them all.
    """
    keywords = LEVERAGED_CLAUSES if leveraged else SPOT_BUY_CLAUSES if side is Side.BUY else ORDER_CLAUSES
    words = split_words(re.sub(r"(?i)\bpost only\b", "post", arguments))
    if (
        len(words) > 1
        and _NUMERIC.fullmatch(words[0])
        and words[1].lower() not in keywords
        and not LEVERAGE.fullmatch(words[1])
    ):
        words[0], words[1] = words[1], words[0]
    if not words or words[0].lower() in keywords or _NUMERIC.fullmatch(words[0]) or LEVERAGE.fullmatch(words[0]):
        raise IncompleteOrder("market", "", " ".join(words))
    market = read_market(words[0])
    if not leveraged:
        require_spot(market)

    rest, ladder = _extract_ladder(words[1:])
    size_words, clauses = split_clauses(rest, keywords)
    if size_words and "risk" in clauses:
        raise Refusal("That gives both a size and a risk. Keep one.")
    size_words = size_words or clauses.get("risk", [])
    if not size_words:
        raise IncompleteOrder("size", words[0], " ".join(words[1:]))
    if clauses.get("limit") and "price" not in clauses:
        clauses["price"] = clauses.pop("limit")
    for flag in FLAGS:
        if clauses.get(flag):
            raise Refusal(f"I can't place {quoted(' '.join(clauses[flag]))} after “{flag}”. A price goes after @.")
    if "limit" in clauses and "price" not in clauses:
        raise Refusal("A limit order needs its price, as in: buy BTCUSDT 0.01 @ 59000")
    if "market" in clauses and "price" in clauses:
        raise Refusal("That asks for both a market order and a limit price. Keep one.")
    if "account" in clauses and len(clauses["account"]) != 1:
        raise Refusal("“on” takes one account's name. /accounts lists them.")
    intent = OrderIntent(
        side=side,
        market=market,
        size=read_size(one_amount(size_words, "size")),
        limit=read_price(one_amount(clauses["price"], "price")) if "price" in clauses else None,
        account_name=clauses["account"][0] if "account" in clauses else None,
    )
    intent = _with_exits(replace(intent, ladder=ladder), clauses)
    return _with_execution_options(_with_leverage(intent, clauses) if leveraged else intent, clauses)


def _extract_ladder(words: list[str]) -> tuple[list[str], Ladder | None]:
    """Remove a ladder such as `@ 58000..60000 x5` from the words, leaving its first price as the limit."""
    line = " ".join(words)
    match = _RANGE.search(line)
    if match is None:
        return words, None
    before = line[: match.start()].split()
    if before[-2:-1] not in (["@"], ["at"], ["limit"]) or not 2 <= int(match[2] or 0) <= _MAX_LADDER_ORDERS:
        raise Refusal(f"A ladder is two prices and 2 to {_MAX_LADDER_ORDERS} rungs, as in: @ 58000..60000 x5")
    if match[1].lower().endswith("k") != before[-1].lower().endswith("k"):
        raise Refusal("Only one end of that range is in thousands. Write both the same way.")
    return [*before, *line[match.end() :].split()], Ladder(read_price(match[1]), int(match[2]))


def _with_execution_options(intent: OrderIntent, clauses: dict[str, list[str]]) -> OrderIntent:
    """Add the time in force or the OTC peg, and refuse options that cannot be combined."""
    times = [each for each in TimeInForce if each in clauses]
    intent = replace(intent, time_in_force=next(iter(times), None), peg=_peg(clauses))
    if len(times) + (intent.peg is not None) > 1:
        raise Refusal("An order can be only one of ioc, fok, post and otc.")
    if times and (intent.limit is None or intent.trigger):
        raise Refusal(f"Only a plain limit order can be {times[0].words}. Give its price after @.")
    if intent.peg is not None and intent.limit is None:
        raise Refusal("An OTC order needs the worst price that you would take, as in: otc -1% @ 61000")
    if intent.ladder and (intent.exits or intent.trigger or intent.peg is not None):
        raise Refusal("A ladder is plain limit orders: it takes no stop, sl, tp, trail or otc.")
    return intent


def _peg(clauses: dict[str, list[str]]) -> Decimal | None:
    if "OTC" not in clauses:
        return None
    peg = read_signed(one_amount(clauses["OTC"], "OTC percentage").removesuffix("%").strip(), "OTC percentage")
    if abs(peg) >= _MAX_PEG_PERCENT:
        raise Refusal(
            f"After otc comes the distance from the reference price, within {_MAX_PEG_PERCENT}%, such as -1%."
        )
    return peg


def _with_exits(intent: OrderIntent, clauses: dict[str, list[str]]) -> OrderIntent:
    """Add the stop-loss, take-profit and trailing stop, and mark a size that was given as a risk."""
    levels = {
        each: read_level(one_amount(clauses[each.words], each.words), each.words)
        for each in ExitType
        if each.words in clauses
    }
    trail = read_trail(one_amount(clauses["trailing stop"], "trailing stop")) if "trailing stop" in clauses else None
    if "risk" in clauses and (intent.size.measure is SizeUnit.PERCENT or not (trail or ExitType.STOP_LOSS in levels)):
        raise Refusal("A risk is the value to lose at the stop, as in: risk 50 sl 2%")
    size = replace(intent.size, measure=SizeUnit.RISK) if "risk" in clauses else intent.size
    return replace(intent, size=size, levels=levels, trail=trail)


def read_leverage(word: str) -> Decimal:
    leverage = read_number(word.lower().strip("x×"), "leverage")
    if not 1 <= leverage <= _MAX_LEVERAGE:
        raise Refusal(f"The leverage must be from 1x to {_MAX_LEVERAGE}x, not {quoted(word)}.")
    return leverage


def _with_leverage(intent: OrderIntent, clauses: dict[str, list[str]]) -> OrderIntent:
    """Add what only a leveraged order has: the market kind, trigger, leverage, margin mode and currency."""
    amounts = {name: one_amount(words, name) for name, words in clauses.items() if name not in (*FLAGS, "account")}
    if "cross" in clauses and "isolated" in clauses:
        raise Refusal("That asks for both cross and isolated. Keep one.")
    if "margin" in clauses and intent.market.kind is MarketKind.PERPETUAL:
        raise Refusal(
            f"{quoted(intent.market.typed)} is a perpetual, and “margin” means a margin order on spot. Keep one."
        )
    # In “cross margin” and “with inr margin”, the word “margin” does not ask for a margin order.
    names = list(clauses)
    is_margin_order = "margin" in names and names[: names.index("margin")][-1:] not in (
        ["cross"],
        ["isolated"],
        ["margin currency"],
    )
    return replace(
        intent,
        market=replace(intent.market, kind=MarketKind.MARGIN if is_margin_order else MarketKind.PERPETUAL),
        trigger=read_price(amounts["stop price"], "stop price") if "stop price" in amounts else None,
        leverage=read_leverage(amounts["leverage"]) if "leverage" in amounts else None,
        mode=next((mode for mode in MarginMode if mode in clauses), None),
        currency=amounts["margin currency"].upper()[:10] if "margin currency" in amounts else None,
    )


def read_amend_line(arguments: str) -> AmendLine:
    """Parse what follows the order's id: `@ PRICE`, `size SIZE`, `otc PERCENT`, or `SIZE @ PRICE` as in /buy."""
    leading, clauses = split_clauses(split_words(arguments.replace("=", " ")), AMEND_CLAUSES)
    if leading and "price" in clauses and "size" not in clauses:
        clauses["size"] = leading
    elif leading:
        typed = " ".join(leading)
        raise Refusal(f"{quoted(typed)} could be the new price or the new size. Put “@” or “size” before it.")
    size = read_size(one_amount(clauses["size"], "size")) if "size" in clauses else None
    if size is not None and size.measure in (SizeUnit.PERCENT, SizeUnit.VALUE):
        raise Refusal("Give the order's new total in coins, as in: size 0.02")
    price = read_price(one_amount(clauses["price"], "price")) if "price" in clauses else None
    return AmendLine(price, size, _peg(clauses))
