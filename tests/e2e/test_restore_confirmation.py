"""After a restore, hooks and invited users wait until they are confirmed."""

import json
import re
import shutil
from dataclasses import replace

import pytest

from botsvc.config import Settings
from botsvc.domain.web_auth import GrantPurpose, WebGrant
from botsvc.services.users.web_auth import InvalidToken
from botsvc.storage.repositories import db_metadata
from handlers.telegram.buttons import ConfirmHookTap, ConfirmUserTap, EraseUserTap
from tests.databases import MASTER_KEY, SqliteFile
from tests.e2e.backup_helpers import botsvc, restore_and_start
from tests.e2e.test_upgrades import HOOK_TOKEN_0002, load_0002, rows_0002
from tests.world import QUICK, count_told, labels, trade, until, url_in

WAIT = "I take no command or alert of yours until an admin confirms"
CLOSE = "close BTCUSDT.P"


async def test_url_that_was_replaced_after_the_backup_closes_no_position(world, user, cobidex):
    await world.start(replace(QUICK, repeat_seconds=600))
    leaked = await world.hook()
    await world.fire(leaked, "long BTCUSDT 0.01")
    await user.expect("Filled")
    await user.ask("/notify refusals off")
    assert world.query("select 1 from users where preferences like ?", '%"refusals":"off"%')
    await botsvc(world, "backup", "saved.db")
    user.tap("Confirm", await user.ask("/hook trend url"))
    replaced = url_in(await user.expect("It is shown only now"))
    await restore_and_start(world)

    restored = await user.expect("restored from a backup", "Hook trend trades nothing, not even exits", "main")
    for line in ("/resume", "/status"):
        assert "Review hooks" in labels(await user.ask(line))
    await user.ask("/hook trend resume")
    for _ in range(3):
        response = await world.fire(leaked, CLOSE)
        assert (response.status_code, "restored from a backup" in response.json()["reason"]) == (422, True)
    assert (await world.fire(replaced, CLOSE)).status_code == 404
    assert "It would be refused" in (await user.ask(f"/hook trend test {CLOSE}")).text
    assert labels(await user.expect("Alert refused", "not even an exit", CLOSE)) == ["Review hook trend"]
    repeats = "select times from outbox where kind = 'UnconfirmedHookCalled' order by id"
    assert world.query(repeats) == [(1,), (2,)]
    assert (cobidex.sizes, count_told(user, "restored from a backup of")) == (["0.01"], 1)

    user.tap("Review hooks", restored)
    user.tap("trend", await user.expect("Your hooks", "takes no alert until you confirm it"))
    user.tap("New URL", await user.expect("Keep its URL?"))
    user.tap("Confirm", await user.expect("a new URL?"))
    renewed = url_in(await user.expect("It is shown only now"))
    assert (await world.fire(leaked, CLOSE)).status_code == 404
    assert (await world.fire(renewed, CLOSE)).status_code == 200
    await until(lambda: cobidex.sizes == [])


async def test_each_hook_is_confirmed_by_itself_and_only_by_its_owner(world, user, coindcx):
    trend, news = await world.hook(), await world.hook("news", "mode notify")
    await botsvc(world, "backup", "saved.db")
    await restore_and_start(world)
    guest = await world.invite(77)
    guest.tap_data(ConfirmHookTap(hook_id=1).pack())
    await guest.expect("no such hook")
    assert (await world.fire(trend)).status_code == 422

    user.tap("Confirm", await user.ask("/hook trend confirm"))
    assert labels(await user.expect("Hook trend is confirmed", "still paused")) == ["Review news"]
    await world.start()
    assert "Hook news trades nothing" in (await user.ask("/resume")).text
    assert [(await world.fire(url)).status_code for url in (trend, news)] == [200, 422]
    await user.expect("Filled: bought 0.01")


async def test_user_revoked_after_the_backup_is_not_back_in(world, user):
    guest = await world.invite(77)
    await guest.ask("/connect paper play")
    url, login = await world.hook(user=guest), url_in(await guest.ask("/web"))
    unused = url_in(await user.ask("/invite")).partition("start=")[2]
    await botsvc(world, "backup", "saved.db")
    user.tap("Revoke", await user.ask("/users"))
    user.tap("Confirm", await user.expect("Revoke Guest"))
    await guest.expect("has been revoked")
    await restore_and_start(world)

    await guest.expect("restored from a backup", WAIT)
    assert WAIT in (await guest.ask("/buy BTCUSDT 0.01")).text
    for tap in (ConfirmUserTap(user_id=77), ConfirmHookTap(hook_id=1)):
        guest.tap_data(tap.pack())
        await guest.expect(WAIT)
    assert WAIT in (await guest.ask(f"/start {unused}")).text
    assert "has been used or has expired" in (await world.user(78, "Late").ask(f"/start {unused}")).text
    assert (await world.fire(url)).status_code == 422
    assert (await world.http.get(login)).status_code == 410
    with pytest.raises(InvalidToken):
        await world.service.runtime.web_auth.issue(guest.id, WebGrant(GrantPurpose.SESSION))

    user.tap("Review users", await user.expect("restored from a backup", "1 user can do nothing"))
    user.tap("Revoke", await user.expect("Guest 77 · waiting"))
    user.tap("Confirm", await user.expect("Revoke Guest"))
    await guest.expect("has been revoked")
    user.tap_data(ConfirmUserTap(user_id=77).pack())
    await user.expect("not waiting to be confirmed")
    assert (await world.fire(url)).status_code == 404


async def test_waiting_users_stop_still_fires_and_the_rest_waits_for_an_admin(world, user):
    guest, other = await world.invite(77), await world.invite(78, "Other")
    linked = await world.link("cobidex", user=guest)
    await trade(guest, "/long BTCUSDT 0.01 sl 58000")
    await guest.expect("Held by me")
    url = await world.hook(user=guest)
    await guest.ask("/watch ETHUSDT > 2600")
    await botsvc(world, "backup", "saved.db")
    await restore_and_start(world)
    linked.sim.set_price("ETHUSDT", 2700)
    linked.sim.set_price("BTCUSDT", 57900)
    await guest.expect("Stop-loss hit")
    await world.settle(linked)
    assert count_told(guest, "🔔 ETHUSDT") == 0

    user.tap("Confirm Guest", await user.ask("/users"))
    await guest.expect("Your access is confirmed")
    await guest.expect("🔔 ETHUSDT")
    assert "Hook trend trades nothing" in (await guest.ask("/status")).text
    assert (await world.fire(url)).status_code == 422
    for tap in (ConfirmUserTap(user_id=78), EraseUserTap(user_id=78, confirmed=True)):
        guest.tap_data(tap.pack())
        await guest.expect("Only an admin")
    assert WAIT in (await other.ask("/status")).text


async def test_user_who_had_used_forgetme_can_be_erased_again(world, user):
    guest = await world.invite(77)
    await guest.ask("/connect paper play")
    user.tap_data(EraseUserTap(user_id=77, confirmed=True).pack())
    await user.expect("not waiting to be confirmed")
    await botsvc(world, "backup", "saved.db")
    await restore_and_start(world)
    user.tap("Erase", await user.ask("/users"))
    user.tap("Confirm erase", await user.expect("Erase Guest"))
    await user.expect("I have erased")
    assert world.query("select id from users union all select id from accounts") == [(user.id,)]


async def test_admin_from_a_claim_link_waits_for_the_new_link_in_the_log(idle_world, user):
    def claim_tokens():
        return re.findall(r"start=([\w-]+)", idle_world.log.getvalue())

    await idle_world.start(ADMINS="")
    await user.ask(f"/start {(await until(claim_tokens))[0]}")
    await idle_world.invite(77)
    await botsvc(idle_world, "backup", "saved.db")
    assert "open the link that the start logs" in await restore_and_start(idle_world)
    assert "open the link in the service's log" in (await user.ask("/users")).text
    assert "Welcome" in (await user.ask(f"/start {(await until(lambda: claim_tokens()[1:]))[0]}")).text
    assert "Review users" in labels(await user.expect("Your access is confirmed", "1 user can do nothing"))


@pytest.mark.parametrize("database_kind", ["sqlite"])
async def test_backup_that_is_copied_into_place_by_hand_waits_too(world, user, tmp_path):
    await user.ask("/connect paper play")
    url, guest = await world.hook(), await world.invite(77)
    await botsvc(world, "backup", "saved.db")
    await world.stop()
    shutil.copy(tmp_path / "saved.db", world.database.path)
    await world.start()
    assert (await world.fire(url)).status_code == 422
    assert WAIT in (await guest.ask("/status")).text


async def test_backup_of_the_earlier_release_waits_too(idle_world, user, tmp_path):
    load_0002(Settings(data_dir=tmp_path))
    old = SqliteFile(tmp_path)
    old.query("insert into facts values (?, '2026-12-24T11:35:48+00:00')", db_metadata.BACKED_UP_AT)
    old.query("delete from outbox where kind != 'Restored'")
    old.query("insert into invites values ('a claim link', null, 9000000000000)")
    old.path.rename(tmp_path / "saved.db")
    # The simulated Telegram lets a bot write only to users who have written to it.
    for row in rows_0002("users"):
        idle_world.user(row["id"], row["name"]).chat.started = True
    await restore_and_start(idle_world, MASTER_KEY=MASTER_KEY)

    [stored] = [json.loads(row["payload"]) for row in rows_0002("outbox") if row["kind"] == "Restored"]
    assert "Review hooks" in labels(await user.expect("backup of 24 Dec 11:35", *stored["dropped"], "trend"))
    assert (await idle_world.fire(f"{idle_world.url}/hooks/tradingview/{HOOK_TOKEN_0002}")).status_code == 422
    invited = {(row["id"],) for row in rows_0002("users") if row["admission"] == "invite" and not row["revoked"]}
    assert set(idle_world.query("select id from users where unconfirmed")) == invited != set()
    assert idle_world.query("select * from invites") == []


@pytest.mark.parametrize("database_kind", ["sqlite", "postgres"])
async def test_upgrade_makes_no_user_or_hook_wait(idle_world):
    if idle_world.database.name == "sqlite":
        idle_world.database.path.unlink()
    else:
        idle_world.query("drop schema public cascade; create schema public")
    load_0002(Settings(data_dir=idle_world.folder, database_url=idle_world.database.settings.get("DATABASE_URL")))
    await botsvc(idle_world, "migrate")
    for table in ("users", "hooks"):
        assert idle_world.query(f"select distinct unconfirmed from {table}") == [(False,)]


async def test_waiting_user_is_told_that_a_later_stop_is_lost_and_which_accounts_are_back(world):
    guest = await world.invite(77)
    await world.link("cobidex", "swing", user=guest)
    await botsvc(world, "backup", "saved.db")
    await trade(guest, "/long BTCUSDT 0.01 sl 58000")
    await guest.expect("Held by me")
    await restore_and_start(world)
    assert world.query("select 1 from held_stops") == []
    await guest.expect("restored from a backup", "A stop that you set after it may be gone", "Linked again: swing")
    assert "that you set before the backup" in (await guest.ask("/stops")).text
