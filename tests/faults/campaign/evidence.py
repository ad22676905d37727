"""Reading the service's side: its ledger with plain SQL, and each chat as its user sees it."""

import re
from collections import defaultdict
from dataclasses import dataclass
from decimal import Decimal

from tests.faults.campaign.stage import Account

_ORDERS = """select o.id, a.user_id, a.name, o.exchange_id, o.base || o.quote, o.market_kind, o.side, o.state,
    o.origin, o.note, o.quantity, o.filled, o.priced, o.priced_value
    from orders o join accounts a on a.id = o.account_id order by o.id"""
_ACCOUNT = re.compile(r"(?:^|· )(\w+) \(\w+\)(?: ·|$)", re.MULTILINE)


@dataclass(eq=False)
class Row:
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
class Notice:
    text: str
    # In whole seconds.
    at: int
    # The account's name, where it names one.
    account: str | None
    order_id: int | None
    note: str | None

    @property
    def head(self):
        return self.text.partition("\n")[0]


def read_ledger(stage):
    accounts = {(account.user.id, account.name): account for account in stage.accounts}
    fills = defaultdict(Decimal)
    for order_id, quantity in stage.database.query("select order_id, quantity from fills"):
        fills[order_id] += Decimal(quantity)
    rows = []
    for number, user_id, name, exchange_id, symbol, kind, *rest in stage.database.query(_ORDERS):
        market, words, amounts = symbol + ".P" * (kind == "perpetual"), rest[:4], map(Decimal, rest[4:])
        rows.append(Row(number, accounts[user_id, name], exchange_id, market, *words, *amounts, fills[number]))
    return rows


def read_chat(user):
    """A message may merge several notices, with a blank line between. A question has blank lines of its own."""
    notices = []
    for message in user.received:
        as_sent = [*message.earlier_texts, message.text][0]
        for text in [as_sent] if message.buttons or message.edited else as_sent.split("\n\n"):
            account, order, note = (
                re.search(pattern, text) for pattern in (_ACCOUNT, r"(?m)^#(\d+) · ", r"(?m)^(n\d+)$")
            )
            notices.append(
                Notice(text, message.date, account and account[1], order and int(order[1]), note and note[1])
            )
    return notices


def amounts_in(text):
    return [Decimal(each.replace(",", "")) for each in re.findall(r"(?<![\w#.])-?\d[\d,]*(?:\.\d+)?", text)]
