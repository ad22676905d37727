"""Backups, key rotation, the move to PostgreSQL, erasing, pruning, logs and metrics."""

import asyncio
import json
import re
import shutil
from dataclasses import replace

import pytest
from click.testing import CliRunner
from prometheus_client.parser import text_string_to_metric_families

from botsvc.common.logs import configure_logging
from botsvc.errors import StartupError
from botsvc.sandbox.exchanges import Fault
from botsvc.services.maintenance import retention
from botsvc.storage.admin import master_key
from botsvc.storage.tables import metadata
from handlers.cli import main
from tests.world import QUICK, count_told, new_key, trade, until

on_sqlite = pytest.mark.parametrize("database_kind", ["sqlite"])
on_both = pytest.mark.parametrize("database_kind", ["sqlite", "postgres"])


@pytest.fixture
def botsvc(idle_world, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    async def run(*arguments, **settings):
        environment = idle_world.environment | {f"BOTSVC_{name}": value for name, value in settings.items()}
        return await asyncio.to_thread(CliRunner().invoke, main, arguments, env=environment)

    return run


def use(world, database, **settings):
    world.database, world.query = database, database.query
    world.configure(**database.settings | settings)


@on_both
async def test_restore_of_a_running_backup_sends_no_old_order_again(request, world, user, coindcx, botsvc, tmp_path):
    url = await world.hook()
    await trade(user, "/buy BTCUSDT 0.005 sl 58000")
    await user.expect("Held by me")
    unconfirmed = await user.ask("/sell BTCUSDT 0.004")
    coindcx.sim.fail("place", Fault.HANG_BEFORE)
    for quantity in ("0.001", "0.002"):
        await world.fire(url, quantity=quantity)
    await until(lambda: coindcx.sim.count("place") == 2)
    assert "master key is not in it" in (await botsvc("backup", "saved.db")).output
    assert not any(secret.encode() in (tmp_path / "saved.db").read_bytes() for secret in world.secrets)
    assert (tmp_path / "saved.db").stat().st_mode & 0o077 == 0

    coindcx.sim.heal()
    confirm = unconfirmed.buttons[0].data
    user.tap_data(confirm, unconfirmed)
    await user.expect("Filled: sold 0.004")
    coindcx.sim.set_price("BTCUSDT", 57000)
    await user.expect("Stop-loss hit")
    await world.settle(coindcx)
    assert re.search("Stop (it|every replica) first", (await botsvc("restore", "saved.db")).output)
    await world.stop()
    assert "already has users" in (await botsvc("restore", "saved.db")).output

    if world.database.name == "sqlite":
        for path in world.folder.glob("botsvc.db*"):
            path.unlink()
    else:
        use(world, request.getfixturevalue("postgres_server").new_database(migrated=False))
    assert "Restored" in (await botsvc("restore", "saved.db")).output
    await world.start()
    await user.expect("restored from a backup", "buy BTCUSDT 0.002 on main", "with its stops", "/resume")
    tap = user.tap_data(confirm, unconfirmed)
    await until(lambda: tap.answered)
    await world.settle(coindcx)
    assert len(coindcx.orders) == 5
    assert world.query("select state from orders") == [("filled",)] * 5


@on_sqlite
async def test_backup_and_restore_name_what_is_wrong_and_overwrite_nothing(idle_world, botsvc, tmp_path):
    (tmp_path / "notes").write_text("mine")
    shutil.copy(idle_world.database.path, tmp_path / "copy.db")
    for arguments, reason in (
        (("backup", "notes"), "already exists"),
        (("backup", "nowhere/saved.db"), "No such file or directory"),
        (("restore", "notes"), "not a file that botsvc backup made"),
        (("restore", "copy.db"), "not a file that botsvc backup made"),
        (("move-to-postgres",), "it needs both"),
    ):
        result = await botsvc(*arguments)
        assert (result.exit_code, reason in result.output) == (1, True), result.output
    assert "There is no database" in (await botsvc("backup", "saved.db", DATA_DIR="typo")).output
    assert (tmp_path / "notes").read_text() == "mine"


@pytest.mark.parametrize("password", ["hunter2", "hunter2%zz", "hunter2/x"])
async def test_database_that_cannot_be_reached_is_one_line_without_its_password(botsvc, password):
    # With a slash, libpq takes the user for the host.
    result = await botsvc("migrate", DATABASE_URL=f"postgres://127.0.0.1:{password}@127.0.0.1:9/x")
    assert result.output.startswith("Error: The PostgreSQL database cannot be used")
    assert (result.output.count("\n"), "hunter2" in result.output) == (1, False)


@on_sqlite
async def test_move_to_postgres_keeps_every_row_and_retires_the_file(world, user, coindcx, botsvc, postgres_server):
    url = await world.hook()
    await world.fire(url, stop_loss="58000", note="é <b>", signal_id="once")
    await user.expect("Held by me")
    await world.settle(coindcx)
    await world.stop()
    old, new = world.database, postgres_server.new_database(migrated=False)
    key = (world.folder / "master.key").read_text().strip()
    assert "is not the one" in (await botsvc("move-to-postgres", **new.settings)).output
    assert "Moved" in (await botsvc("move-to-postgres", DATABASE_URL=new.url, MASTER_KEY=key)).output
    for table in metadata.tables.keys() - {"facts"}:
        assert set(new.query(f"select * from {table}")) == set(old.query(f"select * from {table}")), table
    with pytest.raises(StartupError, match="was moved to PostgreSQL"):
        await world.start()

    use(world, new, MASTER_KEY=key)
    await world.start()
    assert (await world.fire(url, signal_id="once")).json() == {"status": "duplicate"}
    coindcx.sim.set_price("BTCUSDT", 57000)
    await user.expect("Stop-loss hit", "#2 ")


@on_sqlite
@pytest.mark.parametrize("cut_at", [None, "_reseal", "_retired_key_file"])
async def test_rotation_of_the_key_file_is_safe_to_interrupt(world, user, coindcx, botsvc, monkeypatch, cut_at):
    old = (world.folder / "master.key").read_text()
    assert "Stop it first" in (await botsvc("rotate-key")).output
    await world.stop()
    with monkeypatch.context() as patch:
        if cut_at:
            step = getattr(master_key, cut_at)
            patch.setattr(master_key, cut_at, lambda *args: step(*args) and 1 / 0)
        assert (await botsvc("rotate-key")).exit_code == bool(cut_at)
    await world.start()
    assert "USDT 10,000" in (await user.ask("/balance")).text
    assert ((world.folder / "master.key").read_text() == old) == (cut_at == "_reseal")
    assert old in [path.read_text() for path in world.folder.glob("master.*")]


@pytest.mark.parametrize("database_kind", ["postgres"])
async def test_rotation_by_settings_can_be_run_twice_and_ends_the_old_key(world, user, coindcx, botsvc):
    key = new_key()
    assert "Stop every replica first" in (await botsvc("rotate-key", NEW_MASTER_KEY=key)).output
    await world.stop()
    assert "Set both" in (await botsvc("rotate-key")).output
    assert "Encrypted 1 exchange key" in (await botsvc("rotate-key", NEW_MASTER_KEY=key)).output
    assert "already uses the new key" in (await botsvc("rotate-key", NEW_MASTER_KEY=key)).output
    with pytest.raises(StartupError, match="not the one"):
        await world.start()
    await world.start(MASTER_KEY=key)
    assert "USDT 10,000" in (await user.ask("/balance")).text


async def test_forgetme_lists_what_loses_its_guard_and_then_leaves_no_row(world, user):
    await world.link("bitdax")
    await world.settle()
    counts = {table: world.query(f"select count(*) from {table}") for table in metadata.tables}
    guest = await world.invite(987654321, "Zebedee")
    linked = await world.link("cobidex", user=guest)
    await guest.ask("/connect paper play")
    await world.fire(await world.hook("mine main play", user=guest), "buy ETHUSDT 0.1\nlong BTCUSDT 0.01 sl 2%")
    await until(lambda: count_told(guest, "Held by me") == 2)
    await guest.ask("/watch BTCUSDT 5%")
    await world.settle()
    question = await guest.ask("/forgetme")
    assert all(part in question.text for part in ("long 0.01 BTCUSDT.P", "1 stop that I hold", "cannot be undone"))
    user.tap_data(question.buttons[0].data)
    await user.expect("nothing was erased")
    guest.tap("Confirm", question)
    await guest.expect("I have erased")

    changed = {table for table, count in counts.items() if world.query(f"select count(*) from {table}") != count}
    assert changed <= {"telegram_updates", "unanswered_updates", "facts"}
    assert not world.query("select 1 from unanswered_updates where user_id = ?", guest.id)
    assert linked.sizes == ["0.01"]
    assert "This bot is private" in (await guest.ask("/balance")).text


async def test_old_alerts_and_messages_are_pruned_and_history_is_not(world, user, coindcx, monkeypatch):
    monkeypatch.setattr(retention, "REFUSED_KEPT", 2)
    url = await world.hook()
    await world.fire(url)
    await user.expect("Filled")
    await world.settle(coindcx)
    for table, column in (("signals", "received_at"), ("jobs", "created_at"), ("outbox", "delivered_at")):
        world.query(f"update {table} set {column} = {column} - 7862400000")
    await world.fire(url, quantity="0.002")
    for number in range(4):
        await world.fire(url, f"hello {number}")
    await user.expect("bought 0.002")
    await world.start()
    await until(lambda: world.query("select id from signals order by id") == [(2,), (5,), (6,)])
    assert world.query("select min(id) > 1 from outbox union all select min(id) > 1 from jobs") == [(True,), (True,)]
    assert (await user.ask("/history")).text.count("Buy 0.0") == 2


async def test_one_id_leads_through_the_log_from_alert_to_fill(world, user, coindcx):
    url = await world.hook()
    start = len(world.log.getvalue())
    configure_logging("info", world.log, as_json=True)
    await world.fire(url, limit_price="50000")
    await user.expect("Placed")
    coindcx.sim.fill(coindcx.orders[0])
    await user.expect("Filled")
    lines = [json.loads(line) for line in world.log.getvalue()[start:].splitlines()]
    assert [line["event"] for line in lines if line.get("trace") == "s1"] == ["alert", "order placed", "order filled"]


async def test_metrics_are_off_until_a_token_is_set_and_then_need_it(world, user, coindcx):
    async def scrape(token):
        return await world.http.get(f"{world.url}/metrics", headers={"Authorization": f"Bearer {token}"})

    async def figures():
        families = text_string_to_metric_families((await scrape("let-me-in")).text)
        return {(sample.name, *sample.labels.values()): sample.value for each in families for sample in each.samples}

    assert (await scrape("let-me-in")).status_code == 404
    await world.start(METRICS_TOKEN="let-me-in")
    assert (await scrape("let-me-out")).status_code == 401
    url, before = await world.hook(), await figures()
    coindcx.sim.fail("place", Fault.DROP_BEFORE)
    await world.fire(url)
    await user.expect("Unknown")
    after = await figures()
    for name in (
        ("botsvc_alerts_total", "accepted"),
        ("botsvc_order_changes_total", "unknown"),
        ("botsvc_orders_unknown",),
    ):
        assert after[name] - before.get(name, 0) == 1
    assert not re.search(f"trend|main|{user.id}", str(after))


async def test_command_that_a_stop_cuts_short_is_answered(world, user, coindcx):
    await world.settle(coindcx)
    coindcx.sim.fail("balances", Fault.HANG_BEFORE, times=None)
    await world.stop()
    await world.start(replace(QUICK, request_timeout_seconds=30))
    update_id = user.say("/buy BTCUSDT 50%").update["update_id"]
    await until(lambda: world.query(f"select 1 from telegram_updates where id = {update_id}"))
    await world.stop()
    await user.expect("could not finish that")
    assert not world.query("select 1 from unanswered_updates")
