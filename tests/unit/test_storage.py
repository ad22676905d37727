import asyncio

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import insert, select, text

from botsvc.config import Settings
from botsvc.errors import StartupError
from botsvc.storage import facts as known
from botsvc.storage.database import Database
from botsvc.storage.opening import migrated_engine
from botsvc.storage.scope import writing_for
from botsvc.storage.tables import facts, metadata
from botsvc.storage.topics import Topic, announce


@pytest.fixture(params=["sqlite", "postgres"])
def database_kind(request):
    return request.param


@pytest.fixture
def settings(database, tmp_path):
    return Settings(data_dir=tmp_path / "data", database_url=database.settings.get("DATABASE_URL"))


def test_migrations_build_exactly_the_tables_that_the_code_uses(settings):
    with migrated_engine(settings) as engine, engine.connect() as connection:
        assert compare_metadata(MigrationContext.configure(connection), metadata) == []


def test_database_of_a_later_version_is_refused(settings):
    with migrated_engine(settings) as engine, engine.begin() as connection:
        connection.execute(text("update alembic_version set version_num = '9999'"))
    with pytest.raises(StartupError, match="newer botsvc"), migrated_engine(settings):
        pass


async def test_failed_job_stores_and_announces_nothing_and_spoils_none_of_its_group(settings):
    def job(connection, number):
        connection.execute(insert(facts).values(name=str(number), value=""))
        announce(connection, Topic.JOBS, number)
        if number % 10 == 3:
            raise ValueError(number)
        return number

    with migrated_engine(settings) as engine:
        database, announced = Database(engine), []
        database.listen(Topic.JOBS, announced.append)
        results = await asyncio.gather(*(database.write(job, n) for n in range(100)), return_exceptions=True)
        stored = await database.read(lambda connection: connection.scalars(select(facts.c.name)).all())
        await database.close()
    good = [number for number in range(100) if number % 10 != 3]
    assert [result for result in results if not isinstance(result, ValueError)] == good
    assert sorted(map(int, stored)) == sorted(announced) == good


@pytest.mark.parametrize("users", [(7, 7), (7, None), (None, None)])
async def test_two_writers_lose_none_of_one_users_updates(settings, users):
    def count(connection):
        known.put(connection, "count", str(int(known.get(connection, "count") or 0) + 1))

    async def work(database, user_id):
        with writing_for(user_id):
            for _ in range(30):
                await database.write(count)
        await database.close()

    with migrated_engine(settings) as engine:
        await asyncio.gather(*(work(Database(engine), user_id) for user_id in users))
        with engine.connect() as connection:
            assert known.get(connection, "count") == "60"
