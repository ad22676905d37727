import asyncio
from datetime import timedelta
from decimal import Decimal

import pytest

from botsvc.sandbox.exchanges import Fault
from tests.world import count_told, until, url_in


@pytest.fixture
async def url(world, coindcx):
    return await world.hook()


async def test_message_given_by_hook_new_trades_once_tradingview_has_filled_it_in(world, user, linked):
    reply = await user.ask("/hook new trend")
    template = next(line for line in reply.text.splitlines() if line.startswith("{"))
    body = template.replace("{{ticker}}", "BTCUSDT").replace("{{timenow}}", f"{world.now():%Y-%m-%dT%H:%M:%SZ}")
    response = await world.fire(url_in(reply), body)
    assert (response.status_code, response.json()) == (200, {"status": "accepted"})
    await user.expect("Filled: bought 0.001 BTC", "hook trend")
    assert len(linked.orders) == 1


async def test_sell_by_value_at_a_limit(world, user, linked):
    await world.fire(
        await world.hook("trend", "sells any"), action="sell", quantity=None, quote="700", limit_price="70000"
    )
    await user.expect("Placed: sell 0.01 BTC at 70,000 USDT")
    assert [(order.side, order.quantity, order.price) for order in linked.orders] == [("sell", Decimal("0.01"), 70000)]


async def test_four_identical_alerts_at_once_make_one_order(world, user, coindcx, url):
    responses = await asyncio.gather(*(world.fire(url) for _ in range(4)))
    assert sorted(response.json()["status"] for response in responses) == ["accepted", *["duplicate"] * 3]
    await user.expect("duplicate alert on hook trend was dropped (2 times)")
    await world.settle(coindcx)
    assert len(coindcx.orders) == 1
    assert all(message.silent for message in user.received if "duplicate" in message.text)


@pytest.mark.parametrize(
    ("field", "still_duplicate_after", "new_after"),
    [(None, 19, 21), ("signal_id", 6 * 86400, 8 * 86400)],
)
async def test_duplicate_windows_survive_a_restart(world, url, field, still_duplicate_after, new_after):
    fields = {field: "abc"} if field else {}
    await world.fire(url, **fields)
    await world.settle()
    await world.start()
    [(received,)] = world.query("select received_at from signals")
    for seconds, status in ((still_duplicate_after, "duplicate"), (new_after, "accepted")):
        world.clock_shift += received / 1000 + seconds - world.now().timestamp()
        assert (await world.fire(url, **fields)).json() == {"status": status}


async def test_dated_alert_is_a_duplicate_while_fresh_and_then_stale(world, coindcx, url):
    fired_at = world.now().isoformat()
    await world.fire(url, fired_at=fired_at)
    await world.settle()
    world.clock_shift = 45
    assert (await world.fire(url, fired_at=fired_at)).json() == {"status": "duplicate"}
    world.clock_shift = 2 * 86400
    response = await world.fire(url, fired_at=fired_at)
    assert response.status_code == 422
    assert "fired 2 days ago" in response.json()["reason"]
    assert len(coindcx.orders) == 1


async def test_dated_alert_trades_once_although_the_clock_is_set_forward_between_its_copies(world, coindcx, url):
    fired_at = world.now().isoformat()
    world.clock_shift = -45
    await world.fire(url, fired_at=fired_at)
    await world.settle()
    world.clock_shift = 30
    assert (await world.fire(url, fired_at=fired_at)).json() == {"status": "duplicate"}
    assert len(coindcx.orders) == 1


async def test_late_copy_of_a_dated_exit_is_not_offered_as_a_second_one(world, user, coindcx):
    url, sell = await world.hook("trend", "sells any"), {"action": "sell", "fired_at": world.now().isoformat()}
    await world.fire(url, **sell)
    await user.expect("Filled")
    world.clock_shift = 300
    assert (await world.fire(url, **sell)).json() == {"status": "duplicate"}


async def test_stale_sell_is_offered_and_sent_only_when_confirmed(world, user, coindcx, url):
    await world.fire(url)
    await user.expect("Filled")
    response = await world.fire(url, action="sell", fired_at=(world.now() - timedelta(minutes=10)).isoformat())
    assert response.status_code == 200
    offer = await user.expect("too old to send without asking", "Sell 0.01 BTC")
    assert len(coindcx.orders) == 1
    user.tap("Confirm", offer)
    await user.expect("Filled: sold 0.01 BTC", "hook trend")


async def test_alert_is_answered_while_the_exchange_hangs_and_runs_in_order(world, coindcx, url):
    coindcx.sim.fail("*", Fault.HANG_BEFORE, times=None)
    for quantity in ("0.003", "0.001", "0.002"):
        assert (await world.fire(url, quantity=quantity)).json() == {"status": "accepted"}
    assert coindcx.orders == []
    coindcx.sim.heal()
    await world.settle()
    assert [str(order.quantity) for order in coindcx.orders] == ["0.003", "0.001", "0.002"]


async def test_one_hook_feeds_two_accounts_and_neither_waits_for_the_other(world, user):
    slow, quick = await world.link("coindcx", "slow"), await world.link("bitdax", "quick")
    slow.sim.fail("place", Fault.HANG_BEFORE)
    await world.fire(await world.hook("both slow, quick"))
    await user.expect("Filled", "quick (BitDAX)")
    await until(lambda: slow.sim.count("place"))
    assert (len(slow.orders), len(quick.orders)) == (0, 1)
    slow.sim.heal()
    await user.expect("Filled", "slow (CoinDCX)")


async def test_refusal_is_answered_and_reported_and_its_repeats_are_merged(world, user, url):
    for _ in range(5):
        response = await world.fire(url, quantity="1,500")
        assert (response.status_code, response.json()["status"]) == (422, "refused")
    await user.expect("Alert refused on hook trend", "could be 1500 or 1.5")
    await world.settle()
    assert count_told(user, "Alert refused") < 5
    assert world.query("select sum(times) from outbox") == [(5,)]


async def test_accepted_alert_that_cannot_trade_ends_as_a_message(world, user, url):
    assert (await world.fire(url, symbol="NOSUCHUSDT")).status_code == 200
    await user.expect("Not placed: buy NOSUCHUSDT 0.01", "no market", "hook trend")


async def test_note_and_body_are_shown_as_typed_without_their_secrets(world, user, url):
    world.secrets.add("hunter2hunter2")
    await world.fire(url, note="<b>R&D</b> B-ETH_USDT", secret="hunter2hunter2")
    await user.expect("Filled", "<b>R&D</b> B-ETH_USDT")
    await world.fire(url, f"<i>BTC</i> crossing; token=hunter2hunter2 {url}")
    message = await user.expect("holds no order", "<i>BTC</i> crossing")
    assert "hunter2" not in message.text


async def test_route_answers_404_413_and_429(world, user, coindcx, url):
    assert (await world.fire(f"{world.url}/hooks/tradingview/nope")).status_code == 404
    assert (await world.fire(url, " " * 65_520 + "buy BTCUSDT 0.01")).status_code == 200
    assert (await world.fire(url, " " * 65_521 + "buy BTCUSDT 0.01")).status_code == 413
    await user.expect("larger than 64 KiB")
    await user.ask("/pause")
    statuses = [(await world.fire(url + "/", signal_id=str(number))).status_code for number in range(60)]
    assert statuses == [200] * 59 + [429]
    assert (await world.fire(url, action="sell")).status_code == 200


async def test_503_means_that_nothing_was_stored_so_the_resend_trades(world, user, coindcx, url):
    assert (await world.http.get(f"{world.url}/readyz")).status_code == 200
    with world.database.locked():
        alert, ready = await asyncio.gather(world.fire(url), world.http.get(f"{world.url}/readyz", timeout=15))
        assert (alert.status_code, ready.status_code) == (503, 503)
        assert (await world.http.get(f"{world.url}/healthz")).status_code == 200
    assert (await world.fire(url)).json() == {"status": "accepted"}
    await user.expect("Filled")


async def test_new_url_and_delete_end_the_old_url(world, user, url):
    user.tap("trend", await user.ask("/hook"))
    user.tap("New URL", await user.expect("It takes messages like this"))
    user.tap("Confirm", await user.expect("a new URL?"))
    new = url_in(await user.expect("shown only now"))
    assert [(await world.fire(each)).status_code for each in (url, new)] == [404, 200]
    await world.settle()
    user.tap("trend", await user.ask("/hook"))
    user.tap("Delete", await user.expect("It takes messages like this"))
    user.tap("Confirm", await user.expect("Delete hook trend?"))
    await user.expect("Deleted hook trend")
    assert (await world.fire(new)).status_code == 404


@pytest.mark.parametrize(
    ("address", "warning"),
    [
        ("https://bot.example.com", None),
        ("https://bot.example.com:8443", "only ports 80 and 443"),
        ("http://192.168.1.5", "not a public address"),
        ("http://bot.example.com", "plain HTTP"),
    ],
)
async def test_hook_new_warns_when_tradingview_could_not_reach_it(world, user, coindcx, address, warning):
    await world.start(PUBLIC_URL=address)
    text = (await user.ask("/hook new trend")).text
    assert f"{address}/hooks/tradingview/" in text
    assert warning in text if warning else "⚠️" not in text
