import asyncio

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import BigInteger, bindparam, func, insert, select, text

from botsvc.config import Settings
from botsvc.domain.errors import Refusal
from botsvc.errors import DatabaseUnavailable, StartupError
from botsvc.storage.admin import bootstrap
from botsvc.storage.admin.bootstrap import migrated_engine
from botsvc.storage.db.after_commit import Topic, announce
from botsvc.storage.db.database import Database
from botsvc.storage.db.prepared import Prepared, setting
from botsvc.storage.db.write_scope import writing_for
from botsvc.storage.repositories import db_metadata as known
from botsvc.storage.tables import facts, metadata
from tests.world import until

SERVICES_CONNECTIONS = (
    "select 1 from pg_stat_activity where datname = current_database() and application_name = 'botsvc'"
)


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


async def test_failed_read_spoils_none_of_those_that_waited_with_it(settings):
    def read(connection, number):
        if number == 3:
            raise Refusal("No.")
        if number == 5:
            Prepared(select(func.abs(bindparam("least", type_=BigInteger)) / 0)).value(connection, least=-(2**63))
        return Prepared(select(bindparam("number", type_=BigInteger))).value(connection, number=number)

    with migrated_engine(settings) as engine:
        database = Database(engine)
        results = await asyncio.gather(*(database.read(read, n) for n in range(8)), return_exceptions=True)
        await database.close()
    assert [each for each in results if not isinstance(each, Exception)] == [0, 1, 2, 4, 6, 7]
    assert isinstance(results[3], Refusal)


async def test_read_sees_one_moment_and_the_next_sees_what_was_written_since(settings):
    query = Prepared(select(facts.c.value))

    def read_twice(connection):
        before = query.value(connection)
        with engine.begin() as other:
            known.put(other, "name", "after")
        return before, query.value(connection)

    with migrated_engine(settings) as engine:
        database = Database(engine)
        await database.write(known.put, "name", "before")
        assert await database.read(read_twice) == ("before", "before")
        assert await database.read(query.value) == "after"
        await database.close()


async def test_prepared_write_is_rolled_back_with_its_job_and_keeps_text_as_it_is(settings):
    add, awkward = Prepared(insert(facts).values(setting(facts))), "'); drop table facts; -- $1 %s \\ ₹🙂"

    def add_and_fail(connection):
        add.run(connection, name="lost", value="")
        raise ValueError

    with migrated_engine(settings) as engine:
        database = Database(engine)
        with pytest.raises(ValueError):
            await database.write(add_and_fail)
        assert await database.write(add.run, name="kept", value=awkward) == 1
        assert await database.read(Prepared(select(facts)).rows) == [("kept", awkward)]
        await database.close()


@pytest.mark.parametrize("database_kind", ["postgres"])
async def test_reads_are_unavailable_while_the_database_is_away_and_the_next_work(settings, database):
    query = Prepared(select(func.count()).select_from(facts))
    with migrated_engine(settings) as engine:
        ours = Database(engine)
        assert await ours.read(query.value) == 0
        with database.away():
            await until(lambda: not database.query(SERVICES_CONNECTIONS))
            results = await asyncio.gather(*(ours.read(query.value) for _ in range(120)), return_exceptions=True)
        assert {type(each) for each in results} == {DatabaseUnavailable}
        assert await ours.read(query.value) == 0
        await ours.close()


@pytest.mark.parametrize("database_kind", ["postgres"])
async def test_connection_that_is_cut_in_use_fails_only_that_job(settings, database):
    cut = Prepared(select(func.pg_terminate_backend(func.pg_backend_pid())))
    with migrated_engine(settings) as engine:
        ours = Database(engine)
        for run in (ours.write, ours.read, ours.read_long):
            with pytest.raises(DatabaseUnavailable):
                await run(cut.value)
            assert await run(known.get, "name") is None
        await ours.close()


@pytest.mark.parametrize("database_kind", ["postgres"])
async def test_connections_that_were_cut_while_idle_fail_nothing(settings, database):
    with migrated_engine(settings) as engine:
        ours = Database(engine)
        for run in (ours.write, ours.read, ours.read_long):
            with engine.connect(), engine.connect(), engine.connect():
                pass
            database.cut_connections()
            await until(lambda: not database.query(SERVICES_CONNECTIONS))
            assert [await run(known.get, "name") for _ in range(4)] == [None] * 4
        await ours.close()


def test_latest_version_by_file_name_is_alembics_head():
    assert [bootstrap.latest_schema_version()] == ScriptDirectory(bootstrap.migrations_folder()).get_heads()
