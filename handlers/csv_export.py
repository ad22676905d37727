"""Exports fills as CSV, escaped so that a spreadsheet reads no cell as a formula."""

import csv
import io
import re
from decimal import Decimal

from botsvc.domain.amounts import plain
from botsvc.services.portfolio.reports import FillHistory

_COLUMNS = (
    "time_utc", "account", "exchange", "kind", "coin", "currency", "side", "quantity", "price", "value",
    "fee_in_currency", "fee_in_coin", "order", "role", "origin", "hook", "note",
)  # fmt: skip
# Finds the start of a formula, also after a semicolon or a tab, where a spreadsheet in another locale starts a new
# cell.
_FORMULA = re.compile(r"""(^|[;,\t\r\n])(?=[\s"]*[=+\-@＝＋－＠])""")
_FEE_PLACES = 12


def fills_as_csv(history: FillHistory) -> bytes:
    """Return the fills as a CSV file, oldest first. A figure that the exchange did not report is an empty cell."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(_COLUMNS)
    for fill in reversed(history.fills):
        order, label = fill.order, history.labels[fill.order.account_id]
        fees = [fee and round(fee, _FEE_PLACES) for fee in map(fill.share_of, (order.fee, order.coin_fee))]
        row = (
            *(f"{fill.at:%Y-%m-%d %H:%M:%S}", label.name, label.exchange_title),
            *(order.pair.kind, order.pair.base, order.pair.quote, order.side),
            *(fill.quantity, fill.price, fill.price and fill.price * fill.quantity, *fees),
            *(str(order.id), order.role, order.origin, order.hook_name, order.note),
        )
        writer.writerow(map(_cell, row))
    # The byte order mark makes Excel read the file as UTF-8.
    return text.getvalue().encode("utf-8-sig")


def _cell(value: str | Decimal | None) -> str:
    return plain(value) if isinstance(value, Decimal) else _FORMULA.sub(r"\1'", value or "")
