"""Realised profit and loss, for the daily limit."""

from collections import defaultdict
from datetime import datetime
from decimal import Decimal

from sqlalchemy import Connection, insert, select

from botsvc.storage.tables import results


def add(connection: Connection, account_id: int, amount: Decimal, currency: str, now: datetime) -> None:
    if amount:
        connection.execute(insert(results).values(account_id=account_id, amount=amount, currency=currency, made_at=now))


def since(connection: Connection, account_id: int, start: datetime) -> dict[str, Decimal]:
    totals: dict[str, Decimal] = defaultdict(Decimal)
    for row in connection.execute(
        select(results).where(results.c.account_id == account_id, results.c.made_at >= start)
    ):
        totals[row.currency] += row.amount
    return totals
