"""Reads the service's side of a campaign: its orders and trades with plain SQL, and each chat as its user sees it."""

import json
import re
from collections import defaultdict
from dataclasses import dataclass
from decimal import Decimal

from tests.faults.campaign.environment import Account
from tests.faults.campaign.record import describe_account

_ORDERS = """select o.id, a.user_id, a.name, o.exchange_id, o.base || o.quote, o.market_kind, o.side, o.state,
    o.origin, o.note, o.role, o.quantity, o.filled, o.priced, o.priced_value
    from orders o join accounts a on a.id = o.account_id order by o.id"""
_TRADES = """select t.id, a.user_id, a.name, t.base || t.quote, t.market_kind, t.side, t.owner, t.quantity, t.goal
    from trades t join accounts a on a.id = t.account_id"""
_SHARES = """select s.id, s.order_id, s.fill_id, s.trade_id, s.opens, s.quantity, f.quantity
    from trade_fills s join fills f on f.id = s.fill_id order by s.id"""
_JOBS = """select a.user_id, a.name, j.payload
    from jobs j join accounts a on a.id = j.account_id where j.state = 'done'"""
_RESULTS = """select kind, payload, delivered_at from outbox where kind in ('OrderChanged', 'TradeResultChanged')"""
# The line that dates a notification which was delivered late.
_DELAYED = re.compile(r"\A🕒 .*\n+")
_ACCOUNT = re.compile(r"(?:^|· )(\w+) \(\w+\)(?: ·|$)", re.MULTILINE)


@dataclass(eq=False)
class OrderRow:
    """An order as the service stored it."""

    id: int
    account: Account
    exchange_id: str | None
    market: str
    side: str
    state: str
    origin: str
    note: str | None
    role: str
    quantity: Decimal
    filled: Decimal
    priced: Decimal
    priced_value: Decimal
    # The sum of its rows in the table of fills.
    in_fills: Decimal


@dataclass(eq=False)
class TradeRow:
    """A trade as the service stored it. `sign` is 1 for a long, and -1 for a short."""

    id: int
    account: Account
    market: str
    sign: int
    owner: str
    quantity: Decimal
    goal: dict | None

    def __str__(self):
        return f"trade {self.id} ({self.owner}, {self.market}) of {describe_account(self.account)}"


@dataclass(eq=False)
class ShareRow:
    """The part of one stored fill that the service gave to one trade, or to none."""

    id: int
    order_id: int
    fill_id: int
    trade_id: int | None
    opens: bool
    quantity: Decimal
    fill_quantity: Decimal


@dataclass(eq=False)
class ToldResult:
    """The profit or loss that a notification gives for the trades that an order reduced."""

    order_id: int
    # How much of the order had filled by then.
    filled: Decimal
    net: Decimal
    lacks_fee: bool
    trade_ids: list[int]
    # Whether it follows the fill's own notification, because a price or a fee came late.
    is_correction: bool
    is_delivered: bool


@dataclass(eq=False)
class Notification:
    """One notification in a chat, with the account, order and alert note that its text names."""

    text: str
    # In whole seconds.
    at: int
    # The account's name, where it names one.
    account: str | None
    order_id: int | None
    note: str | None

    @property
    def headline(self):
        return self.text.partition("\n")[0]


def read_orders(env):
    """Return every stored order."""
    accounts = {(account.user.id, account.name): account for account in env.accounts}
    fills = defaultdict(Decimal)
    for order_id, quantity in env.database.query("select order_id, quantity from fills"):
        fills[order_id] += Decimal(quantity)
    rows = []
    for number, user_id, name, exchange_id, symbol, kind, *rest in env.database.query(_ORDERS):
        market, words, amounts = symbol + ".P" * (kind == "perpetual"), rest[:5], map(Decimal, rest[5:])
        rows.append(OrderRow(number, accounts[user_id, name], exchange_id, market, *words, *amounts, fills[number]))
    return rows


def read_trades(env):
    """Return every stored trade, by id."""
    accounts = {(account.user.id, account.name): account for account in env.accounts}
    trades = {}
    for number, user_id, name, symbol, kind, side, owner, quantity, goal in env.database.query(_TRADES):
        market, sign = symbol + ".P" * (kind == "perpetual"), 1 if side == "buy" else -1
        goal = json.loads(goal or "null")
        trades[number] = TradeRow(number, accounts[user_id, name], market, sign, owner, Decimal(quantity), goal)
    return trades


def read_shares(env):
    """Return each trade's share of each fill, in the order in which the service recorded them."""
    return [ShareRow(*row[:5], *map(Decimal, row[5:])) for row in env.database.query(_SHARES)]


def read_finished_alerts(env):
    """Return the user's id, the account's name and the note of each alert whose job has run."""
    notes = ((*account, re.search(r'"note": ?"(n\d+)"', payload)) for *account, payload in env.database.query(_JOBS))
    return {(user_id, name, note[1]) for user_id, name, note in notes if note}


def read_results(env):
    """Return every result in the outbox, delivered or not."""
    results = []
    for kind, payload, delivered_at in env.database.query(_RESULTS):
        event = json.loads(payload)
        if result := event.get("result"):
            told = ToldResult(
                order_id=event["order"]["id"],
                filled=Decimal(event["order"]["filled"]),
                net=Decimal(result["net"]),
                lacks_fee=result["lacks_fee"],
                trade_ids=result["trade_ids"],
                is_correction=kind == "TradeResultChanged",
                is_delivered=delivered_at is not None,
            )
            results.append(told)
    return results


def read_chat(user):
    """Return the notifications that a user received, as they were first sent.

    A message may merge several, with a blank line between them. A question has blank lines of its own, so is not split.
    """
    notifications = []
    for message in user.received:
        as_sent = [*message.earlier_texts, message.text][0]
        for text in [as_sent] if message.buttons or message.edited else as_sent.split("\n\n"):
            text = _DELAYED.sub("", text)
            account, order, note = (
                re.search(pattern, text) for pattern in (_ACCOUNT, r"(?m)^#(\d+) · ", r"(?m)^(n\d+)$")
            )
            notifications.append(
                Notification(text, message.date, account and account[1], order and int(order[1]), note and note[1])
            )
    return notifications


def amounts_in(text):
    """Return the numbers in a text, except order numbers and digits inside words."""
    return [Decimal(each.replace(",", "")) for each in re.findall(r"(?<![\w#.])-?\d[\d,]*(?:\.\d+)?", text)]
