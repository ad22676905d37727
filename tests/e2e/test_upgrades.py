"""stored/0001.jsonl is every row that a service left under the first migration. Never edit it."""

import json
from collections import Counter
from contextlib import closing
from pathlib import Path

import pytest
from alembic import command
from sqlalchemy import MetaData, insert, select

from botsvc.config import Settings
from botsvc.domain.events import Event
from botsvc.domain.work import Ticketed, Work
from botsvc.storage.columns import unpack
from botsvc.storage.master_key import open_vault
from botsvc.storage.opening import alembic_config, migrated_engine, plain_engine
from botsvc.storage.tables import metadata
from tests.databases import MASTER_KEY

ROWS = [json.loads(line) for line in (Path(__file__).parent / "stored/0001.jsonl").read_text("utf-8").splitlines()]
HOOK_TOKEN = "9Ghl9785ggIzGaNFui2DGUYt-N4U3JdQ"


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
    for table, union in (("jobs", Work), ("tickets", Ticketed), ("outbox", Event)):
        assert all(unpack(union, row.kind, row.payload) for row in rows[table])


@pytest.mark.parametrize("database_kind", ["sqlite"])
async def test_first_releases_hook_history_and_paper_money_still_work(idle_world, user):
    idle_world.database.path.unlink()
    as_first_released(Settings(data_dir=idle_world.folder))
    await idle_world.start(MASTER_KEY=MASTER_KEY)
    assert "0.002 BTC" in (await user.ask("/history on play")).text
    assert "0.001" in (await user.ask("/balance play")).text
    assert (await idle_world.fire(f"{idle_world.url}/hooks/tradingview/{HOOK_TOKEN}")).status_code == 200
