"""One API key belongs to one user."""

import asyncio

import pytest

from botsvc.common.tokens import hash_key
from tests.e2e.web_client import Tab, link_from, words
from tests.world import SIMULATORS, trade

TAKEN = "already linked to this bot"


def connect(exchange, account, name="main"):
    return f"/connect {exchange} {name} {account.key} {account.secret}"


@pytest.mark.parametrize("exchange", SIMULATORS)
async def test_key_of_another_user_is_refused_without_saying_whose_until_it_is_disconnected(world, user, exchange):
    linked, guest = await world.link(exchange, "savings"), await world.invite(77)
    refusal = (await guest.ask(connect(exchange, linked.account))).text
    assert TAKEN in refusal
    assert not any(word in refusal for word in ("savings", "Admin", str(user.id)))
    assert world.query("select name from accounts") == [("savings",)]

    question = await user.ask("/disconnect savings")
    user.tap(question.buttons[0].label, question)
    await user.expect("Disconnected")
    await world.link(exchange, user=guest, account=linked.account)


async def test_key_without_its_secret_does_not_reveal_that_it_is_linked(world, coindcx):
    guest = await world.invite(77)
    reply = await guest.ask(f"/connect coindcx main {coindcx.account.key} {'0' * 64}")
    assert "Nothing was stored" in reply.text
    assert TAKEN not in reply.text


async def test_key_form_refuses_the_key_of_another_user(world):
    linked = await world.link("coindcx", user=await world.invite(77))
    link = await link_from(world, "/connect coindcx")
    page = await Tab(world).post(link, name="main", key=linked.account.key, secret=linked.account.secret)
    assert (page.status_code, TAKEN in words(page)) == (422, True)
    assert len(world.query("select id from accounts")) == 1


async def test_of_two_links_at_once_only_one_is_stored(world, user):
    account, guest = world.open_account("coindcx"), await world.invite(77)
    replies = await asyncio.gather(*(each.ask(connect("coindcx", account)) for each in (user, guest)))
    assert sorted(TAKEN in reply.text for reply in replies) == [False, True]
    assert len(world.query("select id from accounts")) == 1


@pytest.mark.slow
async def test_dead_key_cannot_be_replaced_with_the_key_of_another_user(world, user, coindcx):
    other = await world.link("coindcx", user=await world.invite(77))
    coindcx.sim.revoke(coindcx.account)
    await user.expect("is refused", timeout=20)
    assert TAKEN in (await user.ask(connect("coindcx", other.account))).text


@pytest.mark.slow
async def test_existing_double_link_trades_and_both_users_can_replace_the_key(world, user, coindcx):
    guest, shared = await world.invite(77), coindcx.account
    # An earlier release allowed the second link. Hiding the first one's hash has the same effect.
    world.query("update accounts set key_hash = 'hidden'")
    await world.link("coindcx", user=guest, account=shared)
    world.query(f"update accounts set key_hash = '{hash_key('coindcx', shared.key)}'")
    await world.start()
    await trade(guest, "/buy BTCUSDT 0.01")
    await guest.expect("Filled: bought")

    coindcx.sim.revoke(shared)
    fresh = world.open_account("coindcx")
    for each in (user, guest):
        await each.expect("is refused", timeout=20)
        await world.link("coindcx", user=each, account=fresh)
    assert TAKEN in (await (await world.invite(78)).ask(connect("coindcx", fresh))).text
