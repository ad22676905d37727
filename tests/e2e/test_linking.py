from dataclasses import replace

import pytest

from botsvc.domain.accounts import Health
from botsvc.sandbox.exchanges import Fault
from botsvc.sandbox.telegram import TelegramFault
from tests.world import QUICK, count_told, labels, trade, until, url_in


async def test_start_leads_a_newcomer_to_a_first_fill_by_buttons(world, user):
    account = world.open_account("coindcx")
    user.tap("CoinDCX", await user.ask("/start"))
    await user.expect("no rights to choose", "Bind IP Address", "203.0.113.7")
    pasted = user.say(f"{account.key}\n{account.secret}")
    user.tap("Place an order", await user.expect("Linked coindcx (CoinDCX)", "USDT 10,000"))
    user.tap("BTCUSDT", await user.expect("Which market?"))
    user.tap("5%", await user.expect("How much"))
    user.tap("Confirm", await user.expect("Buy 0.00833 BTC at market"))
    await user.expect("Filled: bought 0.00833 BTC")
    assert pasted.deleted


@pytest.mark.parametrize(
    "form",
    [
        "/connect coindcx main {key} {secret}",
        "/Connect@sandbox_bot CoinDCX main\n{key}\n{secret}\n",
        "/connect coindcx main\u00a0<{key}> “{secret}”\u200b",
        "/connect coindcx main Secret Key: {secret}, API Key: {key}",
        "connect coindcx main {key} {secret}",
    ],
)
async def test_key_links_however_it_is_pasted(world, user, form):
    account = world.open_account("coindcx")
    message = user.say(form.format(key=account.key, secret=account.secret))
    await user.expect("Linked main")
    assert message.deleted


@pytest.mark.parametrize(
    ("form", "answer"),
    [
        ("/connect coindcx main {key}", "both the key and the secret"),
        ("/connect coindcx main {key} {secret} extra", "both the key and the secret"),
        ("/connect binance main {key} {secret}", "After /connect comes the exchange"),
        ("/connect {key} {secret}", "After /connect comes the exchange"),
        ("/connect coindcx {key} {secret} main", "The name of an account"),
        ("/connect coindcx main {secret} {key}", "key comes first"),
        ("/connect coindcx main {key} {secret}é", "a character that no key has"),
        ("/conect coindcx main {key} {secret}", "looked like a key"),
        ("{key}", "looked like a key"),
        ("/buy {key}", "looked like a key"),
    ],
)
async def test_malformed_key_message_is_deleted_and_nothing_is_stored_or_echoed(world, user, form, answer):
    account = world.open_account("coindcx")
    message = user.say(form.format(key=account.key, secret=account.secret))
    reply = await user.expect(answer, "I deleted your message")
    assert message.deleted
    assert account.key[:12] not in reply.text
    assert account.secret[:12] not in reply.text
    assert world.query("select * from accounts") == []


async def test_short_key_in_place_of_a_name_stays_out_of_the_dialogue(world, user):
    world.secrets.add("k3y9x7q2")
    assert "k3y9x7q2" not in (await user.ask("/connect coindcx k3y9x7q2")).text


async def test_key_is_deleted_from_a_stranger_a_stale_message_and_an_edit(world, user):
    account = world.open_account("coindcx")
    line = f"/connect coindcx main {account.key} {account.secret}"
    messages = [world.telegram.user(77).say(line), user.say(line, age_seconds=600), user.say("hello")]
    await user.expect("I take commands")
    user.edit(messages[-1], line)
    await until(lambda: all(message.deleted for message in messages))
    await user.expect("edited message")
    assert world.exchanges["coindcx"].count() == 0


async def test_key_is_deleted_before_the_exchange_answers(world, user):
    sim, account = world.exchanges["coindcx"], world.open_account("coindcx")
    sim.fail("balances", Fault.HANG_AFTER)
    user.say(f"/connect coindcx one {account.key} {account.secret}")
    queued = user.say(f"/connect coindcx two {account.key} {account.secret}")
    await until(lambda: queued.deleted and sim.count("balances"))
    assert user.received == []
    sim.heal()
    await user.expect("already linked, as one")


async def test_user_is_warned_when_the_key_could_not_be_deleted(world, user):
    world.telegram.fail("deleteMessage", TelegramFault.SERVER_ERROR, times=None)
    await world.link("coindcx")
    assert "I could not delete your message" in user.received[-1].text


async def test_key_is_not_stored_when_the_exchange_is_down(world, user, exchange):
    account = world.open_account(exchange)
    async with world.exchanges[exchange].offline():
        reply = await user.ask(f"/connect {exchange} main {account.key} {account.secret}")
    assert "could not be tried, so it was not stored" in reply.text
    assert world.query("select * from accounts") == []


async def test_linking_announces_no_history_but_lists_what_rests(world, user, exchange):
    sim, account = world.exchanges[exchange], world.open_account(exchange)
    sim.place_elsewhere(account, "BTCUSDT", "buy", "0.01")
    resting = sim.place_elsewhere(account, "BTCUSDT", "buy", "0.02", 50000)
    linked = await world.link(exchange, account=account)
    await world.settle(linked)
    assert len(user.received) == 1
    assert "buy 0.02 BTC at 50,000 USDT" in (await user.ask("/orders")).text
    sim.fill(resting)
    await user.expect("Filled: bought 0.02 BTC", "placed elsewhere")


@pytest.mark.parametrize(("address", "offered"), [("https://bot.example.com", True), ("http://bot.example.com", False)])
async def test_bitdax_callback_url_is_offered_only_over_https(world, user, address, offered):
    await world.start(PUBLIC_URL=address)
    await world.link("bitdax", callbacks=False)
    text = user.received[-1].text
    assert (f"{address}/hooks/bitdax/" in text) == offered
    assert ("need a BOTSVC_PUBLIC_URL that starts with https" in text) != offered


async def test_new_callback_url_ends_the_old_one(world, user, bitdax):
    user.tap("New callback URL", await user.ask("/accounts"))
    new = url_in(await user.expect("callback URL", "/hooks/bitdax/"))
    headers = bitdax.sim.callback_headers(bitdax.account)
    assert (await world.http.post(new, headers=headers)).status_code == 200
    assert (await world.http.post(bitdax.account.callback_url, headers=headers)).status_code == 404


async def test_several_accounts_are_never_guessed_between(world, user):
    first, second = await world.link("coindcx", "one"), await world.link("bitdax", "two")
    question = await user.ask("/buy BTCUSDT 0.01")
    assert labels(question) == ["one", "two"]
    user.tap("two")
    await user.expect("Account: two (BitDAX)")
    assert "Account: one" in (await user.ask("/buy BTCINR ₹5000")).text
    await user.ask("/use TWO")
    await trade(user, "/buy BTCUSDT 0.01")
    await trade(user, "/buy BTCUSDT 0.02 on one")
    await world.settle()
    assert [[str(order.quantity) for order in each.orders] for each in (first, second)] == [["0.02"], ["0.01"]]


async def test_disconnect_lists_what_depends_on_it_then_erases_the_key(world, user, coindcx):
    url = await world.hook()
    await trade(user, "/buy BTCUSDT 0.01 @ 50000")
    await user.expect("Placed")
    [(sealed,)] = world.query("select sealed_key from accounts")
    preview = await user.ask("/buy BTCUSDT 0.01")
    question = await user.ask("/disconnect main")
    assert "1 open order will stay" in question.text
    assert "trend" in question.text
    user.tap("Confirm", question)
    await user.expect("Disconnected main")

    await until(lambda: coindcx.sim.stream.connections == 0)
    assert "disconnected" in (await world.fire(url)).json()["reason"]
    user.tap("Confirm", preview)
    await user.expect("Not placed", "disconnected")
    assert len(coindcx.orders) == 1
    world.secrets.add(sealed[-40:])


async def test_revoked_key_is_reported_once_and_not_retried(world, user, linked, exchange):
    url = await world.hook()
    await world.start(replace(QUICK, refusal_doubt_seconds=0.05))
    await world.settle(linked)
    linked.sim.revoke(linked.account)
    await user.expect("The key of main", "is refused")
    syncs = world.service.runtime.sync_supervisor.of(1)
    await until(lambda: all(sync.monitor.health is Health.KEY_REFUSED for sync in syncs))
    requests, joins = linked.sim.count(), world.exchanges["coindcx"].stream.joins

    other = await world.link("bitdax" if exchange == "coindcx" else "coindcx", "other")
    await world.fire(url)
    await user.expect("Not placed", "refuses the key of main")
    await world.settle(other)
    assert linked.sim.count() - requests <= 1
    assert world.exchanges["coindcx"].stream.joins - joins <= 1
    await world.start()
    await world.settle(other)
    assert count_told(user, "is refused") == 1


async def test_dead_key_is_replaced_under_its_name_and_hooks_go_on(world, user, linked, exchange):
    url, fresh = await world.hook(), world.open_account(exchange)
    refusal = await user.ask(f"/connect {exchange} main {fresh.key} {fresh.secret}")
    assert "already have an account named main" in refusal.text
    linked.sim.revoke(linked.account)
    await user.expect("is refused", timeout=20)
    await world.link(exchange, account=fresh)
    await world.fire(url)
    await user.expect("Filled: bought 0.01 BTC")
    assert len(fresh.orders) == 1


async def test_sealed_key_moved_to_another_account_does_not_open(world, user):
    guest = await world.invite(1)
    victim = await world.link("coindcx")
    await world.link("coindcx", "thief", user=guest)
    await world.stop()
    world.query("update accounts set sealed_key = (select sealed_key from accounts where id = 1) where id = 2")
    await world.start()
    await guest.expect("cannot be opened")
    assert "Not placed" in (await guest.ask("/sell BTCUSDT all")).text
    assert victim.orders == []
