"""A SQLite that lacks RETURNING is refused before it can lose an alert."""

import sqlite3

import pytest

from botsvc.errors import StartupError
from handlers.doctor.all_checks import run_checks


@pytest.mark.parametrize("database_kind", ["sqlite"])
async def test_old_sqlite_is_refused_at_the_start_and_by_doctor_with_the_remedy(idle_world, monkeypatch, tmp_path):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 34, 1))
    with pytest.raises(StartupError, match=r"SQLite 3\.34\.1, and botsvc needs 3\.35 or later\. Use the Docker image"):
        await idle_world.start()
    finding = (await run_checks(idle_world.environment, tmp_path / ".env", idle_world.now, 15))["Database"]
    assert (finding.level, "3.34.1" in finding.text, "PostgreSQL" in finding.fix) == ("failure", True, True)
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 35, 0))
    await idle_world.start()


@pytest.mark.parametrize("database_kind", ["postgres"])
@pytest.mark.slow
async def test_postgres_needs_no_particular_sqlite(idle_world, user, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 34, 1))
    await idle_world.start()
    assert "Trading is on" in (await user.ask("/status")).text
