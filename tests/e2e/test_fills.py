import json
from dataclasses import replace
from decimal import Decimal

import pytest

from botsvc.errors import DatabaseUnavailable
from botsvc.sandbox.exchanges import Fault
from tests.world import NO_POLLS, QUICK, count_told, trade, until


async def rest_an_order(user, linked, quantity="0.01"):
    await trade(user, f"/buy BTCUSDT {quantity} @ 50000")
    await user.expect("Placed")
    return linked.orders[-1]


async def link_without_polls(world, exchange):
    """Link an account and rest an order, and return both once the polls that those cause are over."""
    await world.start(NO_POLLS)
    linked = await world.link(exchange)
    sync, *_ = await until(lambda: world.service.runtime.sync_supervisor.of(1))
    await until(lambda: sync.stream is None or sync.stream.is_up)
    order = await rest_an_order(world.admin, linked)
    await world.admin.ask("/orders")
    await world.admin.ask("/orders")
    return linked, order


async def test_stream_or_callback_alone_reports_each_partial_fill(idle_world, user, exchange):
    linked, order = await link_without_polls(idle_world, exchange)
    linked.sim.fill(order, "0.004")
    await user.expect("Partly filled: bought 0.004 of 0.01 BTC")
    linked.sim.fill(order)
    await user.expect("Filled: bought 0.01 BTC at 50,000.00 USDT", "This fill: 0.006 BTC")


async def test_stream_that_delivers_3_of_10_fills_still_has_all_reported_once(world, user, coindcx):
    orders = [coindcx.sim.place_elsewhere(coindcx.account, "BTCUSDT", "buy", f"0.00{n + 10}", 50000) for n in range(10)]
    await until(lambda: coindcx.sim.stream.connections)
    coindcx.sim.stream.repeat = True
    for number, order in enumerate(orders):
        coindcx.sim.stream.silent = number not in (1, 4, 8)
        coindcx.sim.fill(order)
    await until(lambda: count_told(user, "Filled") >= 10)
    await world.settle(coindcx)
    assert [count_told(user, f"Filled: bought {order.quantity.normalize()} BTC") for order in orders] == [1] * 10


async def test_fill_during_a_stream_outage_is_backfilled_on_reconnect(idle_world, user):
    linked, order = await link_without_polls(idle_world, "coindcx")
    stream, polls = linked.sim.stream, linked.sim.count("trades")
    stream.refusing = True
    await stream.disconnect_all()
    await until(lambda: linked.sim.count("trades") > polls)
    await user.ask("/orders")
    linked.sim.fill(order)
    stream.refusing = False
    await user.expect("Filled")
    assert await until(lambda: stream.connections) == 1


async def test_bitdax_fill_with_no_callback_is_found_by_polling(world, user):
    linked = await world.link("bitdax", callbacks=False)
    linked.sim.fill(await rest_an_order(user, linked))
    await user.expect("Filled: bought 0.01 BTC")


async def test_callback_is_answered_503_while_the_database_is_away(world, bitdax, monkeypatch):
    async def away(*_):
        raise DatabaseUnavailable("the server has gone")

    headers = bitdax.sim.callback_headers(bitdax.account)
    with monkeypatch.context() as patch:
        patch.setattr(world.service.runtime.context.db, "read", away)
        response = await world.http.post(bitdax.account.callback_url, content="{}", headers=headers)
    assert response.status_code == 503


async def test_signed_callback_with_a_false_body_reports_no_fill(idle_world, user):
    linked, order = await link_without_polls(idle_world, "bitdax")
    reads = linked.sim.count("order")
    lie = {"id": int(order.id), "state": 1, "executed": True, "quantity": 0.01, "quantity_left": 0, "vwap": 50000}
    for body in (json.dumps(lie | {"id": 999}), "not json", json.dumps(lie)):
        headers = linked.sim.callback_headers(linked.account)
        idle_world.secrets.add(headers["SIGNATURE"])
        response = await idle_world.http.post(linked.account.callback_url, content=body, headers=headers)
        assert response.status_code == 200
    await until(lambda: linked.sim.count("order") > reads, "the read-back")
    assert "1 open order" in (await user.ask("/orders")).text
    await idle_world.settle()
    assert count_told(user, "illed") == 0


@pytest.mark.parametrize(
    ("spoil", "status"),
    [
        (lambda headers: headers | {"SIGNATURE": headers["SIGNATURE"].lower()}, 200),
        (lambda headers: headers | {"SIGNATURE": "0" * 64}, 401),
        (lambda headers: headers | {"SIGNATURE": "é".encode()}, 401),
        (lambda headers: headers | {"APIKEY": "another"}, 401),
        (lambda headers: headers | {"NONCE": str(int(headers["NONCE"]) + 1)}, 401),
        (lambda headers: {}, 401),
    ],
)
async def test_callback_checks_key_signature_and_nonce(world, bitdax, spoil, status):
    headers = spoil(bitdax.sim.callback_headers(bitdax.account))
    assert (await world.http.post(bitdax.account.callback_url, headers=headers)).status_code == status


async def test_old_callback_and_unknown_token_are_refused(world, bitdax):
    old = bitdax.sim.callback_headers(bitdax.account, age_seconds=3600)
    assert (await world.http.post(bitdax.account.callback_url, headers=old)).status_code == 401
    fresh = bitdax.sim.callback_headers(bitdax.account)
    assert (await world.http.post(f"{world.url}/hooks/bitdax/nope", headers=fresh)).status_code == 404


async def test_order_placed_filled_in_part_and_cancelled_elsewhere_is_reported_once_each(world, user, linked):
    order = linked.sim.place_elsewhere(linked.account, "ETHUSDT", "buy", "1", 2000)
    await user.expect("New order: buy 1 ETH at 2,000 USDT", "placed elsewhere")
    linked.sim.fill(order, "0.25")
    await user.expect("Partly filled: bought 0.25 of 1 ETH")
    linked.sim.cancel_elsewhere(order)
    await user.expect("Cancelled", "0.25 ETH had filled; 0.75 ETH had not")
    await world.start()
    await world.settle(linked)
    assert [count_told(user, word) for word in ("New order", "Partly filled", "Cancelled")] == [1, 1, 1]


async def test_what_happened_while_the_service_was_down_is_reported_after(world, user, linked):
    filled, cancelled = await rest_an_order(user, linked), await rest_an_order(user, linked, "0.02")
    await world.stop()
    linked.sim.fill(filled)
    linked.sim.cancel_elsewhere(cancelled)
    linked.sim.place_elsewhere(linked.account, "ETHUSDT", "buy", "0.1")
    await world.start()
    await world.settle(linked)
    expected = ("Filled: bought 0.01 BTC", "Cancelled: buy 0.02 BTC", "Filled: bought 0.1 ETH")
    assert [count_told(user, each) for each in expected] == [1, 1, 1]
    assert sum(Decimal(quantity) for (quantity,) in world.query("select quantity from fills")) == Decimal("0.11")


async def test_late_rejection_is_reported(user, coindcx):
    coindcx.sim.reject(await rest_an_order(user, coindcx))
    await user.expect("Rejected: buy 0.01 BTC")


async def test_reversal_by_the_exchange_is_reported(user, bitdax):
    await trade(user, "/buy BTCUSDT 0.01")
    await user.expect("Filled")
    bitdax.sim.reverse(bitdax.orders[0])
    await user.expect("Reversed", "has undone this order")


async def test_loss_of_data_is_reported_once_and_so_is_its_recovery(idle_world, user, exchange):
    await idle_world.start(replace(QUICK, blind_after_seconds=0.3))
    linked = await idle_world.link(exchange)
    async with linked.sim.offline():
        await user.expect("I cannot see main")
        assert "not answering" in (await user.ask("/status")).text
    await user.expect("I can see main", "again")
    assert count_told(user, "I cannot see") == 1


async def test_order_that_went_missing_is_reported_and_so_is_its_later_fill(idle_world, user):
    await idle_world.start(replace(QUICK, missing_after_seconds=0.2))
    sim, account = idle_world.exchanges["bitdax"], idle_world.open_account("bitdax")
    order = sim.place_elsewhere(account, "BTCUSDT", "buy", "0.01", 50000)
    await idle_world.link("bitdax", account=account, callbacks=False)
    sim.fail("order", Fault.NOT_FOUND, times=None)
    sim.fill(order)
    await user.expect("Missing: buy 0.01 BTC")
    sim.heal()
    await user.expect("Filled: bought 0.01 BTC")


async def test_first_order_in_an_unused_kind_of_market_is_seen_by_a_poll_with_no_sweep(
    world, user, coindcx, monkeypatch
):
    monkeypatch.setattr("botsvc.services.reconciliation.account_sync._UNUSED_POLLS_A_SWEEP", 10_000)
    sim, syncs = coindcx.sim, world.service.runtime.sync_supervisor.of(1)
    await until(lambda: all(each.stream is None or each.stream.is_up for each in syncs))
    await world.settle(coindcx)
    sim.futures_stream.silent = True
    sim.perps.place_elsewhere(coindcx.account, "BTCUSDT", "buy", "0.01", "59000")
    await user.expect("New order", "BTCUSDT.P", "placed elsewhere")
    sim.margin.open_elsewhere(coindcx.account, "ETHUSDT", "sell", "1", 5)
    await user.expect("Filled", "ETH", "placed elsewhere")
