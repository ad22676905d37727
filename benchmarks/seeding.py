"""Users, accounts, hooks and history, written straight to the database."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from decimal import Decimal

from sqlalchemy import Engine, func, insert, select, text

from benchmarks.stubs import PRICE
from botsvc.common.clock import system_clock
from botsvc.common.tokens import hash_token
from botsvc.config import Settings
from botsvc.domain.accounts import Admission
from botsvc.domain.hook_rules import HookRules
from botsvc.domain.markets import MarketKind
from botsvc.domain.pnl import Pnl
from botsvc.exchanges.ports import Credentials
from botsvc.storage import tables
from botsvc.storage.admin.bootstrap import migrated_engine
from botsvc.storage.admin.master_key import open_vault
from botsvc.storage.db.postgres import is_postgres
from botsvc.storage.repositories import accounts, hooks, users

FILLS_A_DAY = 10


@dataclass(frozen=True)
class Trader:
    """One user, with one account and one hook, which all have this number."""

    number: int

    @property
    def token(self) -> str:
        """The hook's, and the account's key too, so that the baseline needs no table."""
        return f"bench-token-{self.number:020}"


def seed(settings: Settings, count: int, fills: int = 0) -> list[Trader]:
    traders, now = [Trader(number) for number in range(1, count + 1)], system_clock()
    with migrated_engine(settings) as engine:
        vault = open_vault(engine, settings)
        with engine.begin() as connection:
            for trader in traders:
                user_id = trader.number
                users.admit(connection, user_id, Admission.CLAIM, now)
                account_id = accounts.add(connection, user_id, "coindcx", "main", now)
                sealed = vault.seal(Credentials(trader.token, trader.token[::-1]), user_id, account_id)
                accounts.change(connection, account_id, sealed_key=sealed)
                # The caps are on, and the rate is the highest that a user can choose.
                rules = HookRules(alerts_a_minute=600)
                hook_id = hooks.add(connection, user_id, "bench", hash_token(trader.token), rules, now)
                hooks.set_accounts(connection, hook_id, [account_id])
        if fills:
            _add_history(engine, traders, fills // count)
    return traders


def _add_history(engine: Engine, traders: Sequence[Trader], each: int) -> None:
    """Oldest first, at the same rate whatever its length, and each fill with the alert and job that led to it."""
    now, size, price = system_clock(), Decimal("0.001"), Decimal(PRICE)
    market = {"base": "BTC", "quote": "USDT", "market_kind": MarketKind.SPOT}
    order = market | {"side": "buy", "style": "market", "state": "filled", "origin": "alert", "role": "trade"}
    order |= {"quantity": size, "filled": size, "priced": size, "priced_value": size * price, "told": Decimal(0)}  # type: ignore[dict-item]
    job = {
        "is_last": False,
        "market": "BTCUSDT",
        "is_rescue": False,
        "kind": "Signalled",
        "payload": "{}",
        "state": "done",
    }
    with engine.begin() as connection:
        for step in range(each):
            at = now - timedelta(days=(each - step) / FILLS_A_DAY)
            period = at.replace(minute=0, second=0, microsecond=0)
            # Older alerts and jobs would have been pruned.
            is_kept = now - at < timedelta(days=89)
            ids = [(step * len(traders) + trader.number, trader.number) for trader in traders]
            rows = {
                tables.signals: [
                    {"id": n, "hook_id": whose, "received_at": at, "body": "buy BTCUSDT 0.001", "status": "accepted"}
                    | {"market": "BTCUSDT", "fingerprint": f"{n:064}", "duplicate_until": at, "is_entry": True}
                    for n, whose in ids
                    if is_kept
                ],
                tables.jobs: [
                    job | {"id": n, "account_id": whose, "signal_id": n, "created_at": at, "expires_at": at}
                    for n, whose in ids
                    if is_kept
                ],
                tables.orders: [
                    order
                    | {"id": n, "account_id": whose, "job_id": n if is_kept else None, "created_at": at}
                    | {"cancel_asked": False, "client_id": f"b{n:029}", "exchange_id": str(n)}
                    for n, whose in ids
                ],
                tables.fills: [
                    {"account_id": whose, "order_id": n, "quantity": size, "price": price, "filled_at": at}
                    for n, whose in ids
                ],
                tables.results: [
                    market | {"account_id": whose, "period": period, "owner": "bench", "result": Pnl(fees=size)}
                    for _, whose in ids
                ],
            }
            for table, batch in rows.items():
                if batch:
                    connection.execute(insert(table), batch)
        for table in (tables.signals, tables.jobs, tables.orders) if is_postgres(connection) else ():
            last = connection.scalar(select(func.max(table.c.id)))
            connection.execute(text(f"select setval('{table.name}_id_seq', {last})"))
