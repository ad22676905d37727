"""Reads the service's side of a campaign: its orders with plain SQL, and each chat as its user sees it."""

import re
from collections import defaultdict
from dataclasses import dataclass
from decimal import Decimal

from tests.faults.campaign.environment import Account

_ORDERS = """select o.id, a.user_id, a.name, o.exchange_id, o.base || o.quote, o.market_kind, o.side, o.state,
    o.origin, o.note, o.quantity, o.filled, o.priced, o.priced_value
    from orders o join accounts a on a.id = o.account_id order by o.id"""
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
    quantity: Decimal
    filled: Decimal
    priced: Decimal
    priced_value: Decimal
    # The sum of its rows in the table of fills.
    in_fills: Decimal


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
        market, words, amounts = symbol + ".P" * (kind == "perpetual"), rest[:4], map(Decimal, rest[4:])
        rows.append(OrderRow(number, accounts[user_id, name], exchange_id, market, *words, *amounts, fills[number]))
    return rows


def read_chat(user):
    """Return the notifications that a user received, as they were first sent.

    A message may merge several, with a blank line between them. A question has blank lines of its own, so is not split.
    """
    notifications = []
    for message in user.received:
        as_sent = [*message.earlier_texts, message.text][0]
        for text in [as_sent] if message.buttons or message.edited else as_sent.split("\n\n"):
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
