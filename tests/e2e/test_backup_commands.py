"""Verifying a backup, replacing a database with one, and setting a database aside for a rollback."""

import os
import re
import shutil
import sqlite3
from contextlib import closing
from types import SimpleNamespace

import pytest

from botsvc.services.maintenance import backups
from botsvc.storage.repositories import db_metadata
from tests.databases import SqliteFile
from tests.e2e.backup_helpers import botsvc
from tests.world import new_key

on_sqlite = pytest.mark.parametrize("database_kind", ["sqlite"])
on_both = pytest.mark.parametrize("database_kind", ["sqlite", "postgres"])


@pytest.fixture
async def saved(world, user, tmp_path):
    """A stopped service with the hooks "before" and "after", and a backup from between the two."""
    await user.ask("/connect paper play")
    await world.hook("before")
    assert "verified it" in await botsvc(world, "backup", "saved.db")
    await world.hook("after")
    await world.stop()
    return tmp_path / "saved.db"


def run_sql(path, sql):
    with closing(sqlite3.connect(path)) as database, database:
        database.execute(sql)


def overwrite_pages(path):
    with path.open("r+b") as file:
        file.seek(path.stat().st_size // 2)
        file.write(b"\xff" * 20_000)


def hook_names(query, table="hooks"):
    return [name for (name,) in query(f"select name from {table} order by id")]


def kept_hook_names(world, printed):
    """Return the hooks in the database that a command says it has kept."""
    place = re.search(r"kept in (?:the schema )?(\S+)\.\s", printed)[1]
    if world.database.name == "postgres":
        return hook_names(world.query, f"{place}.hooks")
    return hook_names(SqliteFile(world.folder / place).query)


@pytest.mark.parametrize(
    ("damage", "reason"),
    [
        (overwrite_pages, "failed its check"),
        (lambda path: run_sql(path, "delete from hook_accounts"), "hook_accounts has 0 rows instead of 2"),
        (lambda path: run_sql(path, "update hooks set user_id = 5"), "a row of hooks refers to a missing row of users"),
    ],
)
async def test_backup_that_is_damaged_on_disk_is_not_kept(world, saved, monkeypatch, damage, reason):
    monkeypatch.setattr(backups, "flush_to_disk", damage)
    assert reason in await botsvc(world, "backup", "again.db", status=1)
    assert {path.name for path in saved.parent.iterdir()} <= {"data", "saved.db"}


async def test_copy_that_misses_rows_of_the_snapshot_is_not_kept(world, saved, monkeypatch):
    copy_all = backups.copy_all

    def lossy_copy(source, target, *args, **kwargs):
        rows = copy_all(source, target, *args, **kwargs)
        target.exec_driver_sql("delete from hook_accounts")
        return rows

    monkeypatch.setattr(backups, "copy_all", lossy_copy)
    assert "has 0 rows instead of 2" in await botsvc(world, "backup", "again.db", status=1)


async def test_backup_with_the_wrong_master_key_is_kept_with_a_warning(world, saved):
    assert "cannot be restored without" in await botsvc(world, "backup", "again.db", MASTER_KEY=new_key())
    assert "Restored" in await botsvc(world, "restore", "--replace", "again.db")


@pytest.mark.parametrize("readings_with_room", [0, 2])
async def test_backup_stops_before_it_fills_the_disk(world, saved, monkeypatch, readings_with_room):
    readings = iter([10**12] * readings_with_room)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=next(readings, 40_000_000)))
    assert "has 40 MB free" in await botsvc(world, "backup", "again.db", status=1)
    assert {path.name for path in saved.parent.iterdir()} <= {"data", "saved.db"}


@on_both
async def test_replace_keeps_each_earlier_database_even_a_newer_releases(world, saved):
    assert "Add --replace" in await botsvc(world, "restore", "saved.db", status=1)
    world.query("update alembic_version set version_num = '9999'")
    world.query("create table newer (id bigint primary key, hook_id bigint references hooks (id))")
    before = saved.read_bytes()
    first, second = [await botsvc(world, "restore", "--replace", "saved.db") for _ in range(2)]
    assert (kept_hook_names(world, first), kept_hook_names(world, second)) == (["before", "after"], ["before"])
    assert saved.read_bytes() == before
    world.query("create table newer (id bigint)")
    await world.start()
    await world.hook("later")
    assert hook_names(world.query) == ["before", "later"]


@on_both
async def test_replace_changes_nothing_unless_the_backup_can_be_used(world, saved):
    overwrite_pages(shutil.copy(saved, saved.with_name("damaged.db")))
    saved.with_name("cut.db").write_bytes(saved.read_bytes()[:50_000])
    run_sql(shutil.copy(saved, saved.with_name("newer.db")), "update alembic_version set version_num = '9999'")
    for name, reason in (("damaged.db", "is damaged"), ("cut.db", "is damaged"), ("newer.db", "a newer botsvc")):
        assert reason in await botsvc(world, "restore", "--replace", name, status=1)
    assert "is not the one" in await botsvc(world, "restore", "--replace", "saved.db", status=1, MASTER_KEY=new_key())
    await world.start()
    for command in (("restore", "--replace", "saved.db"), ("set-aside",)):
        assert re.search("Stop (it|every replica) first", await botsvc(world, *command, status=1))
    assert hook_names(world.query) == ["before", "after"]
    assert list(world.folder.glob("replaced-*")) == []


@on_sqlite
async def test_replace_keeps_a_file_that_is_no_database_and_its_journal(world, saved):
    for name in ("botsvc.db", "botsvc.db-wal"):
        (world.folder / name).write_text(f"what is left of {name}")
    await botsvc(world, "restore", "--replace", "saved.db")
    [kept] = world.folder.glob("replaced-*")
    assert [(kept / name).read_text() for name in ("botsvc.db", "botsvc.db-wal")] == [
        "what is left of botsvc.db",
        "what is left of botsvc.db-wal",
    ]
    assert [path.stat().st_mode & 0o077 for path in (kept, world.database.path)] == [0, 0]
    assert hook_names(world.query) == ["before"]


@on_sqlite
async def test_file_that_was_moved_to_postgres_is_not_replaced(world, saved):
    world.query("insert into facts values (?, 'yes')", db_metadata.MOVED)
    assert "was moved to PostgreSQL" in await botsvc(world, "restore", "--replace", "saved.db", status=1)


@on_both
async def test_set_aside_leaves_room_for_a_restore_without_the_flag(world, saved):
    if world.database.name == "postgres":
        world.query("create table not_ours as select 1 as id")
    assert kept_hook_names(world, await botsvc(world, "set-aside")) == ["before", "after"]
    await botsvc(world, "restore", "saved.db")
    assert hook_names(world.query) == ["before"]
    assert world.database.name == "sqlite" or world.query("select id from not_ours") == [(1,)]


@on_sqlite
@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file to another user")
@pytest.mark.parametrize("flags", [["--replace"], []])
async def test_restore_by_root_leaves_a_database_that_the_services_user_can_open(world, saved, flags):
    os.chown(world.folder, 12345, 12345)
    for file in world.folder.glob("botsvc.db*"):
        file.unlink()
    await botsvc(world, "restore", *flags, "saved.db")
    assert {file.stat().st_uid for file in world.folder.glob("botsvc.db*")} == {12345}
