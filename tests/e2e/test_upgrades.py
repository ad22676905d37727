"""A database that an earlier release wrote still opens and works.

Each file in stored/ is every row that a released service left, and is named after that release's last migration.
Never edit one. 0002.jsonl has a row in every table, and one of every kind of job, confirmation and event. Its admin
has the paper account "play" and the hook "trend". The exchange accounts belong to another user, and new simulators
refuse their keys.
"""

import json
from collections import Counter
from contextlib import closing
from decimal import Decimal
from pathlib import Path

import pytest
from alembic import command
from sqlalchemy import MetaData, Text, cast, func, insert, select

from botsvc.config import Settings
from botsvc.domain.events import Event
from botsvc.domain.jobs import ConfirmationPayload, JobPayload
from botsvc.domain.orders import RESTING
from botsvc.storage.admin.bootstrap import alembic_config, migrated_engine, plain_engine
from botsvc.storage.admin.master_key import open_vault
from botsvc.storage.db.columns import Json, pack, unpack
from botsvc.storage.repositories import emulated_stops, orders, positions, spot_holdings
from botsvc.storage.tables import metadata
from tests.databases import MASTER_KEY
from tests.world import count_told, until

ROWS = [json.loads(line) for line in (Path(__file__).parent / "stored/0001.jsonl").read_text("utf-8").splitlines()]
HOOK_TOKEN = "9Ghl9785ggIzGaNFui2DGUYt-N4U3JdQ"

ROWS_0002 = [json.loads(line) for line in (Path(__file__).parent / "stored/0002.jsonl").read_text("utf-8").splitlines()]
HOOK_TOKEN_0002 = "eiFo1nxsn6PB_hOQ_vAIpmhMzni6KKml"
PAPER_ACCOUNT_ID = 1

# The values of the `kind` columns. They are stored data, and must not change when a class is renamed.
JOB_KINDS = {
    "Signalled",
    "ConfirmedOrder",
    "Amendment",
    "Closing",
    "MarginChange",
    "Protecting",
    "Recounting",
    "Transfer",
    "SubTransfer",
    "NewLoan",
    "Settlement",
    "Recall",
}
CONFIRMATION_KINDS = JOB_KINDS | {"Panic", "Farewell"}
# Each kind of event, with words from the message for the one that waits in 0002.jsonl.
EVENT_MESSAGES = {
    "OrderChanged": "Filled: bought 0.4 ETH",
    "OrderDenied": "The hook's limit is 1,000 USDT an order.",
    "SignalOffered": "The hook is set to ask first.",
    "SignalNoted": "There is nothing to close.",
    "AlertForwarded": "Hook trend: BTC crossing 60,000",
    "StopsEnded": "You have sold the SOL bought by chat",
    "AlertRefused": "Alert refused on hook trend",
    "AlertRepeated": "A duplicate alert on hook trend was dropped",
    "HealthChanged": "I cannot see dcx (CoinDCX).",
    "AccountLinked": "Replaced the key of dcx (CoinDCX) from the key form.",
    "UserJoined": "Ben (78) has joined",
    "AccessRevoked": "You still have 2 open orders",
    "TokenShared": "Another program is using this bot's token",
    "Interrupted": "I may not have finished: /buy, a tap or an answer.",
    "RiskWarning": "of the way to liquidation: long 0.1 ETHUSDT.P",
    "PositionLost": "Liquidated: long 0.1 ETH on ETHUSDT.P at 2,012.70",
    "MarginChanged": "The daily cap is used up.",
    "Protected": "Set on CoinDCX: take-profit at 3,100",
    "GuardSight": "The guard is blind on dcx",
    "PanicReport": "1 position closed, 2 orders cancelled",
    "FundsMoved": "move 100.5 USDT from spot to futures",
    "MovementSeen": "Withdrawal pending: 0.2 BTC",
    "WatchFired": "BTCUSDT above 65,000: now 65,010.50",
    "DailySummary": "Daily summary",
    "Restored": "I was restored from a backup",
}


def as_first_released(settings):
    with plain_engine(settings) as engine, engine.begin() as connection:
        command.upgrade(alembic_config(connection), "0001")
        (first := MetaData()).reflect(connection)
        for table, row in ROWS:
            connection.execute(insert(first.tables[table]), row)


@pytest.fixture(params=["sqlite", "postgres"])
def empty(request, tmp_path):
    if request.param == "sqlite":
        yield Settings(data_dir=tmp_path, master_key=MASTER_KEY)
        return
    with closing(request.getfixturevalue("postgres_server").new_database(migrated=False)) as database:
        yield Settings(database_url=database.url, master_key=MASTER_KEY)


def test_database_of_the_first_migration_opens_whole(empty):
    as_first_released(empty)
    with migrated_engine(empty) as engine:
        vault = open_vault(engine, empty)
        with engine.connect() as connection:
            rows = {name: connection.execute(select(table)).all() for name, table in metadata.tables.items()}
    assert {name: len(each) for name, each in rows.items() if each} == Counter(table for table, _ in ROWS)
    assert all(vault.open(row.sealed_key, row.user_id, row.id).key for row in rows["accounts"])
    for table, union in (("jobs", JobPayload), ("tickets", ConfirmationPayload), ("outbox", Event)):
        assert all(unpack(union, row.kind, row.payload) for row in rows[table])


@pytest.mark.parametrize("database_kind", ["sqlite"])
async def test_first_releases_hook_history_and_paper_money_still_work(idle_world, user):
    idle_world.database.path.unlink()
    as_first_released(Settings(data_dir=idle_world.folder))
    await idle_world.start(MASTER_KEY=MASTER_KEY)
    assert "0.002 BTC" in (await user.ask("/history on play")).text
    assert "0.001" in (await user.ask("/balance play")).text
    assert (await idle_world.fire(f"{idle_world.url}/hooks/tradingview/{HOOK_TOKEN}")).status_code == 200


def load_0002(settings):
    """Fill an empty database with 0002.jsonl, at that file's migration."""
    with plain_engine(settings) as engine, engine.begin() as connection:
        command.upgrade(alembic_config(connection), "0002")
        (schema := MetaData()).reflect(connection)
        for table, row in ROWS_0002:
            connection.execute(insert(schema.tables[table]), row)
        if connection.dialect.name == "postgresql":
            # PostgreSQL does not advance a sequence for a row that comes with its id.
            for table in schema.tables.values():
                if "id" in table.c and table.c.id.server_default is not None:
                    sequence = func.pg_get_serial_sequence(table.name, "id")
                    connection.execute(select(func.setval(sequence, func.max(table.c.id))))


def rows_0002(table):
    return [row for name, row in ROWS_0002 if name == table]


@pytest.fixture
def engine_0002(empty):
    load_0002(empty)
    with migrated_engine(empty) as engine:
        yield engine


@pytest.fixture
async def world_0002(idle_world, database_kind):
    """A service that has started on 0002.jsonl, and has sent the notifications that waited there."""
    if database_kind == "sqlite":
        idle_world.database.path.unlink()
        load_0002(Settings(data_dir=idle_world.folder))
    else:
        idle_world.query("drop schema public cascade")
        idle_world.query("create schema public")
        load_0002(Settings(database_url=idle_world.database.url))
    # The simulated Telegram lets a bot write only to users who have written to it.
    for row in rows_0002("users"):
        user = idle_world.admin if row["id"] == idle_world.admin.id else idle_world.user(row["id"], row["name"])
        user.chat.started = True
    await idle_world.start(MASTER_KEY=MASTER_KEY)
    waiting = "select 1 from outbox where user_id = ? and delivered_at is null"
    await until(lambda: not idle_world.query(waiting, idle_world.admin.id), "the stored notifications", seconds=60)
    return idle_world


on_both_databases = pytest.mark.parametrize("database_kind", ["sqlite", "postgres"])


def test_database_of_the_second_migration_opens_whole(empty, engine_0002):
    vault = open_vault(engine_0002, empty)
    with engine_0002.connect() as connection:
        rows = {name: connection.execute(select(table)).all() for name, table in metadata.tables.items()}
    assert {name: len(each) for name, each in rows.items() if each} == Counter(table for table, _ in ROWS_0002)
    assert {row.exchange for row in rows["accounts"]} == {"paper", "coindcx", "bitdax", "cobidex", "coinstore"}
    assert all(vault.open(row.sealed_key, row.user_id, row.id).key for row in rows["accounts"])


def test_second_migrations_rows_hold_every_stored_kind():
    assert {row["kind"] for row in rows_0002("jobs")} == JOB_KINDS
    assert {row["kind"] for row in rows_0002("tickets")} == CONFIRMATION_KINDS
    assert {row["kind"] for row in rows_0002("outbox") if row["delivered_at"] is None} == set(EVENT_MESSAGES)
    assert len(CONFIRMATION_KINDS | set(EVENT_MESSAGES)) == 39


def without_new_fields(written, stored):
    """Return parsed JSON without the fields that the stored JSON lacks, which were added after it was written."""
    if isinstance(written, dict) and isinstance(stored, dict):
        return {name: without_new_fields(value, stored[name]) for name, value in written.items() if name in stored}
    if isinstance(written, list) and isinstance(stored, list):
        return [without_new_fields(*each) for each in zip(written, stored, strict=True)]
    return written


def check_written_as_stored(written, stored):
    written, stored = (json.loads(text or "null") for text in (written, stored))
    assert without_new_fields(written, stored) == stored


def test_stored_jobs_confirmations_and_events_pack_again_as_they_were_stored(engine_0002):
    for table, union in (("jobs", JobPayload), ("tickets", ConfirmationPayload), ("outbox", Event)):
        with engine_0002.connect() as connection:
            rows = connection.execute(select(metadata.tables[table])).all()
        packed = {row.id: pack(unpack(union, row.kind, row.payload)) for row in rows}
        assert {key: each["kind"] for key, each in packed.items()} == {r["id"]: r["kind"] for r in rows_0002(table)}
        for row in rows_0002(table):
            check_written_as_stored(packed[row["id"]]["payload"], row["payload"])


def test_stored_json_columns_are_written_again_as_they_were_stored(engine_0002):
    columns = [column for table in metadata.tables.values() for column in table.c if isinstance(column.type, Json)]
    assert len(columns) == 13
    for column in columns:
        with engine_0002.connect() as connection:
            rows = connection.execute(select(column, cast(column, Text).label("stored"))).all()
        assert any(stored for _, stored in rows), column
        assert Counter(stored for _, stored in rows) == Counter(r[column.name] for r in rows_0002(column.table.name))
        for value, stored in rows:
            check_written_as_stored(column.type.process_bind_param(value, engine_0002.dialect), stored)


def test_stored_open_orders_and_positions_are_read(engine_0002):
    with engine_0002.connect() as connection:
        open_orders = orders.in_states(connection, RESTING, None)
        open_positions = positions.open_on(connection, None)
    assert [
        (order.account_id, order.pair.symbol, order.pair.kind, order.side, order.style, order.quantity, order.price)
        for order in open_orders
    ] == [
        (1, "BTCUSDT", "spot", "buy", "limit", Decimal("0.01"), 50000),
        (2, "BTCUSDT margin", "margin", "buy", "limit", Decimal("0.01"), 52400),
        (3, "BTCUSDT", "spot", "buy", "pegged", Decimal("0.01"), 59900),
        (5, "BTCUSDT", "spot", "buy", "limit", Decimal("0.01"), 52000),
        (5, "BTCUSDT", "spot", "buy", "limit", Decimal("0.01"), 51000),
        (4, "ETHUSDT.P", "perpetual", "buy", "limit", Decimal("0.1"), 2100),
    ]
    assert [
        (row.account_id, str(row.position.ref), row.position.quantity, row.position.entry, row.position.bracket)
        for row in open_positions
    ] == [
        (1, "long BTCUSDT.P", Decimal("0.05"), 60006, {}),
        (1, "short ETHUSDT.P", Decimal("0.3"), Decimal("2499.75"), {}),
        (2, "long ETHUSDT.P", Decimal("0.1"), Decimal("2500.25"), {"stop_loss": 2000}),
        (4, "long BTCUSDT.P", Decimal("0.1"), 60006, {}),
    ]


def test_stored_emulated_stops_and_spot_holdings_are_read(engine_0002):
    with engine_0002.connect() as connection:
        stops = emulated_stops.of_accounts(connection, [PAPER_ACCOUNT_ID])
        holdings = spot_holdings.of_account(connection, PAPER_ACCOUNT_ID)
    assert [(str(stop.position), stop.position_id, stop.exit, stop.price, stop.trail) for stop in stops] == [
        ("ETH bought by hook trend on ETHUSDT", None, "stop_loss", 2000, None),
        ("ETH bought by hook trend on ETHUSDT", None, "take_profit", 3000, None),
        ("BTC bought by chat on BTCUSDT", None, "stop_loss", Decimal("54005.4"), 10),
        ("long BTCUSDT.P", 1, "stop_loss", 45000, None),
        ("long BTCUSDT.P", 1, "take_profit", 70000, None),
        ("short ETHUSDT.P", 2, "stop_loss", Decimal("2699.73"), 8),
    ]
    assert {(holding.pair.symbol, holding.owner, holding.gross, holding.entry) for holding in holdings} == {
        ("ETHUSDT", "hook trend", Decimal("0.4"), Decimal("2500.25")),
        ("BTCUSDT", "chat", Decimal("0.02"), 60006),
    }


@on_both_databases
async def test_every_stored_event_is_delivered_as_a_real_message(world_0002, user):
    assert [kind for kind, words in EVENT_MESSAGES.items() if not count_told(user, words)] == []
    assert count_told(user, "could not read it back") == 0


@on_both_databases
async def test_stored_paper_order_positions_and_stops_are_listed(world_0002, user):
    listings = {
        "/orders": ["#3", "0.01 BTC", "50,000"],
        "/positions": ["0.05 BTCUSDT.P", "0.3 ETHUSDT.P", "stop-loss at 45,000", "take-profit at 70,000"],
        "/stops": ["hook trend", "for 0.4 ETH", "2,000", "3,000", "for 0.02 BTC", "54,005.4", "2,699.73"],
    }
    for line, parts in listings.items():
        text = (await user.ask(line, timeout=30)).text
        assert [part for part in parts if part not in text] == [], text


@on_both_databases
async def test_stored_emulated_stops_fire_when_the_price_crosses_them(world_0002, user):
    market = world_0002.exchanges["coindcx"]
    market.set_price("BTCUSDT", 53900)
    await user.expect("Stop-loss hit: sold 0.02 BTC", timeout=30)
    market.set_price("ETHUSDT", 2710)
    await user.expect("Stop-loss hit: closed short 0.3 ETH", timeout=30)


@on_both_databases
async def test_stored_hook_url_sells_the_hooks_stored_holding(world_0002, user):
    response = await world_0002.fire(f"{world_0002.url}/hooks/tradingview/{HOOK_TOKEN_0002}", "close ETHUSDT")
    assert response.status_code == 200
    await user.expect("sold 0.4 ETH", "hook trend", timeout=30)
