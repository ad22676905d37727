"""Writes benchmark users, accounts, hooks and trade history straight to the database."""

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
    """A benchmark user with one account and one hook, all three of which have `number` as their id."""

    number: int

    @property
    def token(self) -> str:
        """The hook's token. It is also the account's API key, so that the baseline needs no lookup table."""
        return f"bench-token-{self.number:020}"


def seed(settings: Settings, count: int, fills: int = 0) -> list[Trader]:
    """Create `count` traders, with `fills` past fills shared evenly among them."""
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
                # The hook's default caps apply, with the highest alert rate that a user can choose.
                rules = HookRules(alerts_a_minute=600)
                hook_id = hooks.add(connection, user_id, "bench", hash_token(trader.token), rules, now)
                hooks.set_accounts(connection, hook_id, [account_id])
        if fills:
            _add_history(engine, traders, fills // count)
    return traders


def _add_history(engine: Engine, traders: Sequence[Trader], fills_per_trader: int) -> None:
    """Insert each trader's past fills, oldest first, with the alerts, jobs and orders that led to them.

    There are always `FILLS_A_DAY` a day, so a longer history reaches further back.
    """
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
        for step in range(fills_per_trader):
            at = now - timedelta(days=(fills_per_trader - step) / FILLS_A_DAY)
            period = at.replace(minute=0, second=0, microsecond=0)
            # Older alerts and jobs would have been pruned.
            is_kept = now - at < timedelta(days=89)
            ids = [(step * len(traders) + trader.number, trader.number) for trader in traders]
            rows = {
                tables.signals: [
                    {
                        "id": n,
                        "hook_id": trader_id,
                        "received_at": at,
                        "body": "buy BTCUSDT 0.001",
                        "status": "accepted",
                    }
                    | {"market": "BTCUSDT", "fingerprint": f"{n:064}", "duplicate_until": at, "is_entry": True}
                    for n, trader_id in ids
                    if is_kept
                ],
                tables.jobs: [
                    job | {"id": n, "account_id": trader_id, "signal_id": n, "created_at": at, "expires_at": at}
                    for n, trader_id in ids
                    if is_kept
                ],
                tables.orders: [
                    order
                    | {"id": n, "account_id": trader_id, "job_id": n if is_kept else None, "created_at": at}
                    | {"cancel_asked": False, "client_id": f"b{n:029}", "exchange_id": str(n)}
                    for n, trader_id in ids
                ],
                tables.fills: [
                    {"account_id": trader_id, "order_id": n, "quantity": size, "price": price, "filled_at": at}
                    for n, trader_id in ids
                ],
                tables.results: [
                    market | {"account_id": trader_id, "period": period, "owner": "bench", "result": Pnl(fees=size)}
                    for _, trader_id in ids
                ],
            }
            for table, batch in rows.items():
                if batch:
                    connection.execute(insert(table), batch)
        for table in (tables.signals, tables.jobs, tables.orders) if is_postgres(connection) else ():
            last = connection.scalar(select(func.max(table.c.id)))
            connection.execute(text(f"select setval('{table.name}_id_seq', {last})"))
