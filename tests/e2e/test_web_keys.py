import asyncio
import re

import pytest

from botsvc.domain.web_auth import MAX_KEY_ATTEMPTS
from botsvc.sandbox.exchanges import Fault
from tests.e2e.web_client import Tab, link_from, words
from tests.world import labels, until, url_in


@pytest.fixture
def tab(world):
    return Tab(world)


async def enter(tab, link, account, **changes):
    response = await tab.post(link, **{"name": "main", "key": account.key, "secret": account.secret} | changes)
    assert account.key[:12] not in response.text
    assert account.secret[:12] not in response.text
    assert response.headers["Cache-Control"] == "no-store"
    return response


async def test_link_survives_previews_links_one_account_and_the_chat_is_notified(world, user, tab):
    account, link = world.open_account("coindcx"), await link_from(world, "/connect coindcx")
    for method in ("GET", "HEAD", "GET"):
        assert (await tab.request(method, link)).status_code == 200
    assert "API dashboard" in await tab.text(link)

    linked = words(await enter(tab, link, account, key=f" “{account.key}”\u200b"))
    assert "Linked main" in linked
    assert "USDT 10,000" in linked
    assert "Place an order" in labels(await user.expect("Linked main (CoinDCX) from the key form"))
    for reused in (await tab.get(link), await enter(tab, link, world.open_account("coindcx"), name="second")):
        assert reused.status_code == 410
        assert "send /connect" in words(reused)
    assert world.query("select name from accounts") == [("main",)]

    # The chat no longer waits for a pasted key.
    hello = user.say("hello")
    await user.expect("I take commands")
    assert not hello.deleted


async def test_callback_url_is_shown_on_the_result_page_only_and_works(world, user, tab):
    account = world.open_account("bitdax")
    page = await enter(tab, await link_from(world, "/connect bitdax"), account)
    url = re.search(r"http://\S+/hooks/bitdax/\S+", words(page))[0]
    world.secrets.add(url.rpartition("/")[2])
    headers = world.exchanges["bitdax"].callback_headers(account)
    assert (await world.http.post(url, headers=headers)).status_code == 200
    await user.expect("from the key form")
    assert url not in user.transcript()


async def test_wrong_key_and_an_exchange_that_is_down_say_what_to_do_and_keep_the_link(world, tab):
    account, link = world.open_account("coindcx"), await link_from(world, "/connect coindcx")
    wrong = words(await enter(tab, link, account, key=account.secret, secret=account.key))
    assert "Check that the key comes first" in wrong
    assert f"Tries left on this link: {MAX_KEY_ATTEMPTS - 1}" in wrong
    async with world.exchanges["coindcx"].offline():
        assert "Try again shortly" in words(await enter(tab, link, account))
    assert world.query("select * from accounts") == []
    assert (await enter(tab, link, account)).status_code == 200


async def test_tries_are_bounded_across_a_restart(world, tab):
    account, link = world.open_account("coindcx"), await link_from(world, "/connect coindcx")
    for _ in range(MAX_KEY_ATTEMPTS - 1):
        assert (await enter(tab, link, account, secret="wrong")).status_code == 422
    await world.start()
    assert "last of this link's 5 tries" in words(await enter(tab, link, account, secret="wrong"))
    assert (await enter(tab, link, account)).status_code == 410
    assert world.exchanges["coindcx"].count("balances") <= MAX_KEY_ATTEMPTS


async def test_malformed_input_costs_no_attempt_and_asks_no_exchange(world, tab):
    account, link = world.open_account("coindcx"), await link_from(world, "/connect coindcx")
    mistakes = [
        ({"key": ""}, "The key is missing"),
        ({"secret": " "}, "The secret is missing"),
        ({"secret": f"{account.secret}é"}, "a character that no key has"),
        ({"key": f"{account.key} {account.secret}"}, "holds a space"),
        ({"key": account.key * 20}, "too long"),
        ({"name": account.key}, "The name of an account"),
        ({"name": account.key[:16], "key": account.key[:16]}, "same as the key"),
    ]
    for changes, advice in mistakes:
        assert advice in words(await enter(tab, link, account, **changes))
    assert world.exchanges["coindcx"].count() == 0
    assert (await enter(tab, link, account)).status_code == 200


async def test_two_submissions_at_once_link_one_account(world, tab):
    sim, link = world.exchanges["coindcx"], await link_from(world, "/connect coindcx")
    sim.fail("balances", Fault.HANG_AFTER)
    both = [asyncio.create_task(enter(tab, link, world.open_account("coindcx"), name=name)) for name in ("a", "b")]
    await until(lambda: any(each.done() for each in both) and sim.count("balances"))
    sim.heal()
    assert sorted(each.status_code for each in await asyncio.gather(*both)) == [200, 409]
    assert len(world.query("select * from accounts")) == 1


async def test_link_expires_after_ten_minutes(world, tab):
    link = await link_from(world, "/connect coindcx")
    world.clock_shift = 590
    assert (await tab.get(link)).status_code == 200
    world.clock_shift = 601
    assert (await enter(tab, link, world.open_account("coindcx"))).status_code == 410


@pytest.mark.slow
async def test_form_replaces_a_dead_key(world, user, tab, coindcx):
    coindcx.sim.revoke(coindcx.account)
    await user.expect("is refused", "/connect coindcx main", timeout=20)
    link = await link_from(world, "/connect coindcx main")
    assert 'value="main"' in (await tab.get(link)).text
    assert "Replaced the key of main" in words(await enter(tab, link, world.open_account("coindcx")))
    await user.expect("Replaced the key of main (CoinDCX) from the key form")


@pytest.mark.parametrize(
    ("address", "has_button", "is_local"),
    [("https://bot.example.com/x", True, False), ("https://bot", False, False), ("http://localhost:81", False, True)],
)
async def test_links_are_text_and_get_a_button_only_where_telegram_takes_one(
    idle_world, user, address, has_button, is_local
):
    await idle_world.start(PUBLIC_URL=address)
    key, dashboard = await user.ask("/connect coindcx"), await user.ask("/web")
    assert url_in(key).startswith(f"{address}/app/key/")
    assert key.text.index("/app/key/") < key.text.index("will still have passed through Telegram")
    assert [button.url for button in key.buttons] == [url_in(key)] * has_button
    assert [(each.url, each.opens_mini_app) for each in dashboard.buttons] == [
        (f"{address}/app/telegram", True)
    ] * has_button
    assert [("only on the machine" in each.text) for each in (key, dashboard)] == [is_local] * 2


async def test_plain_http_has_no_form_and_no_dashboard_but_takes_a_pasted_key(world, user, tab):
    link, account = await link_from(world, "/connect coindcx"), world.open_account("coindcx")
    await world.start(PUBLIC_URL="http://bot.example.com")
    refused = await enter(tab, link, account)
    assert (refused.status_code, "starts with https://" in words(refused)) == (403, True)
    for command in ("/web", "/connect coindcx"):
        reply = (await user.ask(command)).text
        assert "starts with https://" in reply
        assert "/app/" not in reply
    assert "Linked coindcx" in (await user.ask(f"{account.key} {account.secret}")).text


async def test_paper_needs_no_link(world, user):
    assert "/app/" not in (await user.ask("/connect paper")).text
    assert world.query("select * from passes") == []
