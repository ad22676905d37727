"""Work that is in flight when its user is erased, or its account is disconnected, ends quietly."""

import asyncio

import pytest

from botsvc.common.tasks import Tasks
from botsvc.domain.events import AlertRepeated
from botsvc.errors import AccountRemoved
from botsvc.services.reconciliation.supervisor import SyncSupervisor
from botsvc.storage.db.database import Database
from botsvc.storage.db.write_scope import writing_for
from botsvc.storage.repositories import accounts, outbox
from botsvc.storage.tables import metadata
from tests.world import count_told, until

ACCOUNT_TABLES = [name for name, table in metadata.tables.items() if "account_id" in table.c]


class HeldJob:
    """Holds up database jobs of one name just before they are queued, as a busy machine can."""

    def __init__(self, monkeypatch, name, method="write"):
        self.arrived = self.ended = 0
        self._released = asyncio.Event()
        original = getattr(Database, method)

        async def held(db, job, *args, **kwargs):
            if not getattr(job, "__qualname__", "").endswith(name) or self._released.is_set():
                return await original(db, job, *args, **kwargs)
            self.arrived += 1
            await self._released.wait()
            try:
                return await original(db, job, *args, **kwargs)
            finally:
                self.ended += 1

        monkeypatch.setattr(Database, method, held)

    async def wait(self):
        await until(lambda: self.arrived, "the job to be held")

    async def release(self):
        self._released.set()
        await until(lambda: self.ended == self.arrived, "the held jobs to end")


@pytest.fixture
def slow_supervisor(monkeypatch):
    """Keeps the syncs of a removed account running until shutdown, where they would last a moment."""
    stop_syncs = SyncSupervisor._stop_syncs

    async def stop_late(supervisor, account_id):
        await (asyncio.Event().wait() if supervisor.of(account_id) else stop_syncs(supervisor, account_id))

    monkeypatch.setattr(SyncSupervisor, "_stop_syncs", stop_late)


@pytest.fixture(params=["guest", "admin"])
async def leaver(request, world):
    """The user who leaves. An admin from the settings differs, because they are admitted afresh at once."""
    return world.admin if request.param == "admin" else await world.invite(77)


async def forget(user):
    user.tap("Confirm", await user.ask("/forgetme"))
    await user.expect("I have erased")


def rows_by_table(world):
    return {name: rows for name in ACCOUNT_TABLES if (rows := world.query(f"select * from {name}"))}


@pytest.mark.parametrize("removal", ["forgetme", "disconnect"])
async def test_poll_and_stream_event_in_flight_store_nothing(world, user, slow_supervisor, monkeypatch, removal):
    linked = await world.link("coindcx")
    await world.settle(linked)
    held = HeldJob(monkeypatch, "OrderTracker._record")
    linked.open_elsewhere()
    await until(lambda: held.arrived >= 2, "a stream event and a poll")
    if removal == "forgetme":
        await forget(user)
    else:
        user.tap("Confirm", await user.ask("/disconnect main"))
        await until(lambda: not world.query("select 1 from accounts where name_key is not null"))
    before = rows_by_table(world)
    await held.release()
    await world.stop()
    assert rows_by_table(world) == before
    assert count_told(user, "placed elsewhere") == 0


async def test_alert_in_flight_is_answered_as_for_an_unknown_hook(world, leaver, monkeypatch):
    await leaver.ask("/connect paper play")
    url = await world.hook(user=leaver)
    held = HeldJob(monkeypatch, "admit_alert")
    alert = asyncio.create_task(world.fire(url))
    await held.wait()
    await forget(leaver)
    await held.release()
    assert (await alert).status_code == 404
    assert rows_by_table(world) == {}


async def test_job_whose_reply_is_in_flight_ends(world, leaver, monkeypatch):
    await world.link("coindcx", user=leaver)
    url = await world.hook(user=leaver)
    held = HeldJob(monkeypatch, "record_reply.<locals>.write")
    await world.fire(url)
    await held.wait()
    # The stream reports the fill, so nothing is left that would refuse the deletion.
    await leaver.expect("Filled")
    await forget(leaver)
    await held.release()
    await until(lambda: not world.service.runtime.queues._queues, "the account's queue to end")
    assert rows_by_table(world) == {}


async def test_command_in_flight_is_answered(world, leaver, monkeypatch):
    linked = await world.link("cobidex", user=leaver)
    linked.open_elsewhere()
    await leaver.expect("placed elsewhere")
    await until(lambda: world.query("select 1 from positions"))
    erase = await leaver.ask("/forgetme")
    held = HeldJob(monkeypatch, "add")
    leaver.say("/close BTCUSDT.P")
    await held.wait()
    leaver.tap("Confirm", erase)
    await leaver.expect("I have erased")
    await held.release()
    await leaver.expect("your data was erased meanwhile")


async def test_liquidation_warning_in_flight_does_not_disturb_the_guard(world, user, monkeypatch):
    guest = await world.invite(77)
    linked = await world.link("cobidex", user=guest)
    position = linked.open_elsewhere()
    await guest.expect("placed elsewhere")
    held = HeldJob(monkeypatch, "_run_writes")
    linked.move_along(position, 92)
    await held.wait()
    await forget(guest)
    await held.release()
    other = await world.link("coindcx")
    other.move_along(other.open_elsewhere(), 92)
    await user.expect("of the way")
    assert count_told(guest, "of the way") == 0


async def test_notification_in_flight_is_not_sent_again(world, monkeypatch):
    guest = await world.invite(77)
    await guest.ask("/connect paper play")
    url = await world.hook("news", "mode notify", user=guest)
    held = HeldJob(monkeypatch, "mark_delivered")
    await world.fire(url, "hello")
    await held.wait()
    await forget(guest)
    await held.release()
    await world.stop()
    assert count_told(guest, "hello") == 1
    assert not world.query("select 1 from outbox where user_id = ?", guest.id)


async def test_any_read_or_write_for_an_erased_user_ends_quietly(world, leaver):
    context, release = world.service.runtime.context, asyncio.Event()
    await leaver.ask("/connect paper play")

    async def late(run, *job):
        await release.wait()
        await run(*job)

    jobs = [(context.db.write, accounts.set_cursor, 1, "spot", "7")]
    jobs += [(run, accounts.get, 1) for run in (context.db.read, context.db.read_long)]
    with writing_for(leaver.id):
        tasks = [Tasks().spawn(late(*job)) for job in jobs]
    await forget(leaver)
    release.set()
    assert [type(each) for each in await asyncio.gather(*tasks, return_exceptions=True)] == [AccountRemoved] * 3


async def test_real_foreign_key_bug_is_still_logged_with_its_traceback(world, user):
    world.errors_expected = True
    context = world.service.runtime.context
    # Neither another user's erasure nor this user's earlier one may hide it.
    guest = await world.invite(77)
    await forget(user)
    with writing_for(user.id):
        await forget(guest)
        tasks = [
            Tasks().spawn(context.db.write(accounts.set_cursor, 999, "spot", "7")),
            Tasks().spawn(context.db.write(outbox.add, 999, AlertRepeated("trend"), world.now())),
        ]
    await asyncio.wait(tasks)
    assert all("foreign key" in str(task.exception()).lower() for task in tasks)
    await until(lambda: world.log.getvalue().count("task failed") == 2)
    assert "Traceback" in world.log.getvalue()
