import re

import pytest

from tests.world import ADMIN_ID, labels, trade, until, url_in

COMMANDS = ["/start", "/help", "/buy BTCUSDT 1", "/balance", "/price BTCUSDT", "/hook new x", "/invite", "/users"]


@pytest.mark.parametrize("command", COMMANDS)
async def test_stranger_is_turned_away_and_shown_their_id(world, command):
    reply = await world.telegram.user(77).ask(command)
    assert reply.text == "This bot is private. Ask its owner for an invitation.\nYour Telegram id is 77."
    assert world.query("select id from users") == [(ADMIN_ID,)]


async def test_stranger_cannot_use_up_the_bots_messages(world, user):
    stranger = world.telegram.user(77)
    for _ in range(30):
        stranger.say("/start")
    await until(lambda: len(world.query("select 1 from telegram_updates")) == 30)
    await user.ask("/help")
    # Stopping the service waits for the replies that are being sent.
    await world.stop()
    # Five a minute, and the minute may turn during the test.
    assert 5 <= len(stranger.received) <= 10


async def test_claim_link_makes_one_admin_once(idle_world):
    await idle_world.start(ADMINS="")
    token = (await until(lambda: re.search(r"t\.me/sandbox_bot\?start=(\S+)", idle_world.log.getvalue())))[1]
    owner, second = idle_world.telegram.user(1, "Owner"), idle_world.telegram.user(2)
    assert "Welcome, Owner" in (await owner.ask(f"/start {token}")).text
    assert "has been used" in (await second.ask(f"/start {token}")).text
    assert "admin" in (await owner.ask("/users")).text

    await idle_world.start()
    await owner.ask("/help")
    assert idle_world.log.getvalue().count("No admin yet") == 1


async def test_invitation_lets_in_one_person_who_is_no_admin(world, user):
    token = url_in(await user.ask("/invite")).partition("start=")[2]
    await user.ask(f"/start {token}")
    first, second = world.telegram.user(1, "First"), world.telegram.user(2)
    assert "Welcome, First" in (await first.ask(f"/start {token}")).text
    assert "has been used" in (await second.ask(f"/start {token}")).text
    for command in ("/invite", "/users"):
        assert (await first.ask(command)).text == "Only an admin can do that."
    first.tap_data(f"revoke:{ADMIN_ID}:1")
    await until(lambda: len(first.received) == 4)
    assert world.query("select count(*) from users where revoked") == [(0,)]


async def test_invitation_expires(world, user):
    token = url_in(await user.ask("/invite")).partition("start=")[2]
    world.clock_shift = 8 * 86400
    assert "has expired" in (await world.telegram.user(1).ask(f"/start {token}")).text


async def test_revoking_stops_commands_buttons_hooks_and_streams(world, user):
    guest = await world.invite(1)
    theirs = await world.link("coindcx", user=guest)
    url = await world.hook(user=guest)
    await trade(guest, "/buy BTCUSDT 0.01 @ 50000")
    await guest.expect("Placed")
    preview = await guest.ask("/buy BTCUSDT 0.01")
    await until(lambda: theirs.sim.stream.connections == 1)

    user.tap("Revoke Guest", await user.ask("/users"))
    await user.expect("Revoke Guest (1)?", "1 account, 1 hook", "1 open order will stay")
    user.tap("Confirm")
    await guest.expect("Your access has been revoked")

    await until(lambda: theirs.sim.stream.connections == 0)
    assert (await world.fire(url)).status_code == 404
    tap = guest.tap("Confirm", preview)
    assert await until(lambda: tap.answer) == "You have no access to this bot."
    assert "private" in (await guest.ask("/balance")).text
    assert len(theirs.orders) == 1


async def test_admin_removed_from_the_setting_loses_access(world, user):
    await user.ask("/start")
    await world.start(ADMINS="5")
    await user.expect("revoked")
    assert "private" in (await user.ask("/users")).text


async def test_group_chat_is_refused_even_for_an_admin(world, user, coindcx):
    user.say("/buy BTCUSDT 0.01", group=True)
    reply = await until(lambda: next((m for m in user.group_messages if m.from_bot), None))
    assert "only in a private chat" in reply.text
    assert not reply.buttons


async def test_no_user_can_touch_anothers_things_by_any_button_or_id(world, user, coindcx):
    guest = await world.invite(1)
    await world.link("coindcx", "own", user=guest)
    url = await world.hook()
    await trade(user, "/buy BTCUSDT 0.01 @ 50000")
    await user.expect("Placed")
    preview = await user.ask("/buy BTCUSDT 0.02")

    stolen = [button.data for button in preview.buttons]
    for data in [*stolen, "settle:1:0", "disconnect:1", "hook:1:renew:0", "hook:1:renew:1", "hook:1:delete:1"]:
        tap = guest.tap_data(data)
        await until(lambda tap=tap: tap.answered)
    for command in ("/cancel 1", f"/cancel {coindcx.orders[0].id}", "/amend 1 @ 51000"):
        assert "You have no order" in (await guest.ask(command)).text
    assert "no account named" in (await guest.ask("/balance main")).text
    assert (await guest.ask("/cancel all")).text == "There is no open order to cancel."

    assert "trend" not in guest.transcript()
    assert [order.status for order in coindcx.orders] == ["open"]
    assert (await world.fire(url)).status_code == 200
    user.tap("Confirm", preview)
    await user.expect("Filled: bought 0.02 BTC")


@pytest.mark.parametrize("data", ["", "x", "run|1", "ticket:", "settle:99999999999999999999999:1", "hook:1:steal:1"])
async def test_made_up_button_data_is_answered_calmly(world, user, data):
    await user.ask("/start")
    tap = user.tap_data(data)
    await until(lambda: tap.answered)
    assert "error in the service" not in user.transcript()


async def test_names_are_shown_as_typed(world, user):
    await world.invite(1, "<b>Eve</b> & co")
    listing = await user.ask("/users")
    assert "<b>Eve</b> & co" in listing.text
    assert "Revoke <b>Eve</b> & co" in labels(listing)
