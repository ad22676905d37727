from decimal import Decimal

import pytest

from tests.world import count_told, until

TRADINGVIEW = "52.89.214.238"


@pytest.fixture
async def url(world, coindcx):
    return await world.hook()


async def test_new_hook_shows_its_caps_and_keeps_to_them_until_they_are_changed(world, user, coindcx, url):
    assert "1,000 USDT an order, 10x leverage, 60 alerts a minute" in user.received[-1].text
    await world.fire(url, quantity="0.02")
    await user.expect("The hook's limit is 1,000 USDT an order, and this is 1,200")
    await world.fire(url, symbol="BTCINR", quantity=None, quote="95000")
    await user.expect("The hook's limit is 1,000 USDT an order, and this is 1,0")
    await world.fire(url, action="long", leverage="11")
    await user.expect("The hook's limit is 10x, and this is 11x")
    assert (coindcx.orders, coindcx.perp_orders) == ([], [])

    user.tap("Settings", await user.ask("/hook trend"))
    user.tap("cap", await user.expect("Settings of hook trend"))
    await user.expect("the most that one entry may be worth")
    assert "cap: 2,500 USDT" in (await user.ask("2.5k")).text
    await world.fire(url, quantity="0.03")
    await user.expect("Filled: bought 0.03 BTC")


async def test_ask_mode_trades_only_on_confirm_and_only_once(world, user, coindcx, url):
    await user.ask("/hook trend mode ask")
    await world.fire(url, stop_loss="2%")
    offer = await user.expect("set to ask first", "Buy 0.01 BTC at market", "stop-loss at 58,8")
    assert coindcx.orders == []
    [confirm] = [button.data for button in offer.buttons if "Confirm" in button.label]
    user.tap_data(confirm, offer)
    user.tap_data(confirm, offer)
    await user.expect("Filled", "hook trend")
    await world.settle(coindcx)
    assert len(coindcx.orders) == 1


async def test_target_that_was_offered_is_not_traded_after_a_later_one_came(world, user, coindcx, url):
    await user.ask("/hook trend mode ask")
    await world.fire(url, '{"symbol": "BTCUSDT.P", "position": 0.01}')
    offer = await user.expect("set to ask first")
    await world.fire(url, '{"symbol": "BTCUSDT.P", "position": 0}')
    user.tap("Confirm", offer)
    await user.expect("this target is outdated")
    assert coindcx.perp_orders == []


async def test_notify_mode_forwards_any_text_and_never_trades(world, user, coindcx, url):
    await user.ask("/hook trend mode notify")
    assert (await world.fire(url, "<b>BTC</b> crossing 60,000 & rising; secret=hush")).status_code == 200
    assert "hush" not in (await user.expect("Hook trend: <b>BTC</b> crossing 60,000 & rising")).text
    await world.fire(url)
    await user.expect("Hook trend:", '"action": "buy"')
    assert world.query("select * from jobs") == []


async def test_default_size_multiplier_symbol_map_and_market_kind_shape_the_order(world, user, coindcx, url):
    for setting in ("size 0.002", "multiplier 2.5x", "map XBTUSD -> btc/usdt", "market perp", "markets BTCUSDT"):
        await user.ask(f"/hook trend {setting}")
    await world.fire(url, "buy XBTUSD")
    await user.expect("Filled: bought 0.005 BTC", "BTCUSDT.P")
    response = await world.fire(url, symbol="ETHUSDT")
    assert (response.status_code, response.json()["reason"]) == (422, "The hook trades only BTCUSDT, not ETHUSDT.")


async def test_each_account_has_its_own_multiplier_and_its_own_result(world, user, coindcx, url):
    second = await world.link("bitdax", "second")
    await world.link("bitdax", "empty", account=world.open_account("bitdax", {}))
    user.tap("Add empty", await user.ask("/hook trend accounts"))
    await user.expect("empty: sizes × 1")
    await user.ask("/hook trend account second 0,5")
    await world.fire(url)
    results = [("bought 0.005 BTC", "second (BitDAX)"), ("Rejected", "empty"), ("bought 0.01 BTC", "main (CoinDCX)")]
    await until(lambda: all(count_told(user, *result) for result in results))
    assert [order.quantity for order in (*coindcx.orders, *second.orders)] == [Decimal("0.01"), Decimal("0.005")]


async def test_maximum_age_and_duplicate_window_can_be_changed(world, user, url):
    fired_at = int(world.now().timestamp()) - 200
    assert (await world.fire(url, fired_at=fired_at)).status_code == 422
    await user.ask("/hook trend age 5 min")
    await user.ask("/hook trend duplicates 0")
    assert (await world.fire(url, fired_at=fired_at)).status_code == 200
    for _ in range(2):
        world.clock_shift += 0.01
        assert (await world.fire(url)).json() == {"status": "accepted"}


@pytest.mark.parametrize(
    ("proxies", "forwarded", "status"),
    [
        ("", TRADINGVIEW, 403),
        ("127.0.0.1", TRADINGVIEW, 200),
        ("127.0.0.0/8, 10.0.0.0/8", f"{TRADINGVIEW}, 10.1.1.1", 200),
        ("127.0.0.1", f"{TRADINGVIEW}, 203.0.113.9", 403),
        ("127.0.0.1", "nonsense", 403),
    ],
)
async def test_allow_list_believes_forwarding_headers_only_from_a_proxy(world, user, url, proxies, forwarded, status):
    await world.start(TRUSTED_PROXIES=proxies)
    await user.ask("/hook trend senders tradingview")
    response = await world.http.post(url, content="buy BTCUSDT 0.01", headers={"X-Forwarded-For": forwarded})
    assert response.status_code == status
    await user.expect("Filled" if status == 200 else "takes only TradingView's addresses")


async def test_test_button_shows_what_an_alert_would_do_and_trades_nothing(world, user, coindcx, url):
    await world.fire(url, action="long")
    await user.expect("Filled")
    user.tap("Test an alert", await user.ask("/hook trend"))
    await user.expect("Paste an alert's message")
    shown = await user.ask('{"symbol": "{{ticker}}.P",\n "position": -0.005, "fired_at": "{{timenow}}"}')
    assert "Close 0.01 BTC of your long 0.01 BTCUSDT.P.\n• Then short 0.005" in shown.text
    assert "would be refused. The hook's limit" in (await user.ask("/hook trend test buy BTCUSDT 0.1")).text
    await world.settle(coindcx)
    assert (coindcx.sizes, coindcx.orders, world.query("select count(*) from signals")) == (["0.01"], [], [(1,)])


@pytest.mark.parametrize(
    ("setting", "reason"),
    [
        ("mode sometimes", "can be trade, ask or notify"),
        ("multiplier 1,500", "could be 1500 or 1.5"),
        ("age 0", "from 5 to 86400"),
        ("cap 500 inr", "in USDT"),
        ("map BTCUSD", "BTCUSD=BTCUSDT"),
        ("colour red", "After the hook's name comes"),
    ],
)
async def test_bad_setting_is_named_and_changes_nothing(world, user, url, setting, reason):
    before = world.query("select rules from hooks")
    assert reason in (await user.ask(f"/hook trend {setting}")).text
    assert world.query("select rules from hooks") == before


async def test_signals_shows_what_came_how_it_was_read_and_what_became_of_it(world, user, coindcx, url):
    await world.fire(url, price="59970", note="<i>")
    await user.expect("Filled")
    await world.fire(url, price="59970", note="<i>")
    await world.fire(url, "hello")
    await world.fire(url, quantity="1")
    await user.expect("Not placed")
    listed = await user.ask("/signals")
    slippage = f"slippage {coindcx.orders[0].average_price / 59970 - 1:.3%} against you from 59,970"
    for part in ("Read as: buy BTCUSDT 0.01", "sent after", slippage, "duplicate", "holds no order", "hook's limit"):
        assert part in listed.text
    user.tap("s1", listed)
    await user.expect("What came:", '"note": "<i>"')

    guest = await world.invite(77)
    assert "No alert has come yet" in (await guest.ask("/signals")).text
    assert "no such alert" in (await guest.ask("/signals s1")).text
    assert "no hook named" in (await guest.ask("/hook trend pause")).text


async def test_long_signal_log_is_paged(world, user, url):
    for number in range(7):
        await world.fire(url, f"hello {number}")
    first = await user.ask("/signals")
    user.tap("Page 2 of 2", first)
    await until(lambda: "s1 " in first.text)
    assert "s7 " not in first.text


async def test_paused_hook_that_asks_first_still_asks_before_it_sells_the_users_coins(world, user, coindcx):
    url = await world.hook("trend", "mode ask", "sells any")
    await user.ask("/hook trend pause")
    await world.fire(url, action="sell")
    await user.expect("set to ask first", "Sell 0.01 BTC")
    assert coindcx.orders == []
