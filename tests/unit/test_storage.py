import asyncio

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import insert, select, text

from botsvc.config import Settings
from botsvc.errors import StartupError
from botsvc.storage.database import Database, Topic, announce
from botsvc.storage.opening import migrated_engine
from botsvc.storage.tables import facts, metadata


def test_migrations_build_exactly_the_tables_that_the_code_uses(tmp_path):
    with migrated_engine(Settings(data_dir=tmp_path)) as engine, engine.connect() as connection:
        assert compare_metadata(MigrationContext.configure(connection), metadata) == []


def test_database_of_a_later_version_is_refused(tmp_path):
    with migrated_engine(Settings(data_dir=tmp_path)) as engine, engine.begin() as connection:
        connection.execute(text("update alembic_version set version_num = '9999'"))
    with pytest.raises(StartupError, match="newer botsvc"), migrated_engine(Settings(data_dir=tmp_path)):
        pass


async def test_failed_job_stores_and_announces_nothing_and_spoils_none_of_its_group(tmp_path):
    def job(connection, number):
        connection.execute(insert(facts).values(name=str(number), value=""))
        announce(connection, Topic.JOBS, number)
        if number % 10 == 3:
            raise ValueError(number)
        return number

    with migrated_engine(Settings(data_dir=tmp_path)) as engine:
        database, announced = Database(engine), []
        database.listen(Topic.JOBS, announced.append)
        results = await asyncio.gather(*(database.write(job, n) for n in range(100)), return_exceptions=True)
        stored = await database.read(lambda connection: connection.scalars(select(facts.c.name)).all())
        await database.close()
    good = [number for number in range(100) if number % 10 != 3]
    assert [result for result in results if not isinstance(result, ValueError)] == good
    assert sorted(map(int, stored)) == sorted(announced) == good
