import re
from datetime import UTC, datetime
from decimal import Decimal

import pytest

from botsvc.domain.pnl import Pnl
from botsvc.domain.reports import Grouping, PnlReport
from botsvc.domain.web_auth import REQUEST_BURST, ExchangeRequest
from botsvc.sandbox.exchanges import Fault
from handlers.web import exchange_data
from handlers.web.profit_chart import draw
from tests.e2e.web_client import sign_in, words
from tests.world import NO_POLLS, trade, until


@pytest.fixture
async def tab(world):
    return await sign_in(world)


async def test_newcomer_is_shown_what_to_do_on_every_page(tab):
    advice = {"/": "/connect", "/orders": "/buy", "/profit": "/connect", "/signals": "/hook", "/builder": "/hook"}
    assert [path for path, command in advice.items() if command not in await tab.text(path)] == []


async def test_totals_are_the_chats_and_paper_is_marked_and_apart(world, user, tab):
    await world.link("bitdax", "dax", account=world.open_account("bitdax", {"ETH": 2, "USDT": 1000, "ODD": 5}))
    await user.ask("/connect paper play")
    paper = re.search(r"Paper total: (\S+)", (await user.ask("/balance")).text)[1]
    shown = await tab.text("/")
    assert "Total 6,000.00 USDT ETH 83% USDT 17% Without what could not be read or priced" in shown
    assert f"Paper total Not real money {paper} USDT" in shown
    assert "ODD 5 No price" in shown


async def test_positions_show_their_way_to_liquidation_and_the_nearest_comes_first(world, user, tab, coindcx):
    coindcx.open_elsewhere("short", "1", "ETHUSDT", leverage=2)
    position = coindcx.open_elsewhere(leverage=10)
    coindcx.move_along(position, 60)
    await user.expect("of the way to liquidation")
    await world.settle(coindcx)
    shown = await tab.text("/parts/positions")
    assert f"60% of the way to liquidation Liquidation at {position.liquidation_price:,.2f}" in shown
    assert re.search(r"\([\d.]+% away\)", (await user.ask("/positions")).text)[0] in shown
    assert shown.index("BTCUSDT.P Long −") < shown.index("ETHUSDT.P Short")


async def test_cross_position_and_margin_order_are_measured_their_own_way(world, user, tab):
    world.exchanges["coindcx"].margin.offer("ETHUSDT", long=5, short=0)
    coindcx = await world.link("coindcx")
    for line in ("/long BTCUSDT 0.1 5x cross tp 5%", "/long ETHUSDT 0.1 2x margin"):
        await trade(user, line)
        await user.expect("Filled")
    await world.settle(coindcx)
    shown = await tab.text("/parts/positions")
    assert re.search(r"% of the cross margin is gone It can lose [\d,.]+ USDT more Take-profit 63,", shown)
    assert "% of the way to its stop" in shown


async def test_exchange_that_is_down_or_silent_spoils_only_its_own_part(world, user, tab, coindcx, monkeypatch):
    await world.link("bitdax", "dax", account=world.open_account("bitdax", {"USDT": 777}))
    coindcx.open_elsewhere()
    await world.settle(coindcx)
    async with coindcx.sim.offline():
        shown = await tab.text("/")
    assert "main (CoinDCX) could not be read, so it may have positions" in shown
    assert "Total 777.00 USDT USDT 100% Without what could not be read" in shown
    assert "No open positions" not in shown

    monkeypatch.setattr(exchange_data, "_TIMEOUT_SECONDS", 1)
    coindcx.sim.fail("*", Fault.HANG_BEFORE, times=None)
    shown = await tab.text("/")
    coindcx.sim.heal()
    assert shown.count("CoinDCX did not answer within") == 2
    assert "Total 777.00 USDT" in shown


async def test_health_is_shown_and_a_refused_key_is_not_tried_again(world, user, tab, bitdax):
    await world.settle(bitdax)
    assert re.search(r"main BitDAX Healthy Read \d+ seconds? ago · polling", await tab.text("/parts/accounts"))
    bitdax.sim.revoke(bitdax.account)
    await user.expect("is refused", timeout=20)
    asked = bitdax.sim.count("balances")
    shown = await tab.text("/")
    assert "Key refused Its key is refused. Replace it with /connect bitdax main" in shown
    assert "Total Not known" in shown
    assert "cannot be read just now" in await tab.text("/orders")
    assert bitdax.sim.count("balances") == asked


async def test_only_balances_ask_an_exchange_and_all_of_a_users_tabs_share_one_rate_limit(idle_world, user):
    # With the clock stopped, the rate limit does not refill, however slow the machine is.
    world, stopped_at = idle_world, idle_world.now()
    world.now = lambda: stopped_at
    await world.start(NO_POLLS)
    linked = await world.link("bitdax")
    tabs = [await sign_in(world), await sign_in(world)]
    await world.settle(linked)

    before = linked.sim.count()
    for name in ("state", "accounts", "positions", "orders", "profit", "signals"):
        await tabs[0].text(f"/parts/{name}")
    assert linked.sim.count() == before

    before = linked.sim.count("balances")
    replies = [await tabs[turn % 2].get("/parts/balances") for turn in range(REQUEST_BURST + 2)]
    assert [reply.status_code for reply in replies] == [200] * REQUEST_BURST + [429] * 2
    assert replies[-1].headers["Retry-After"] == "10"
    page = await tabs[0].text("/")
    assert "I can ask again in 10 seconds" in page
    assert "main BitDAX" in page
    assert linked.sim.count("balances") - before == REQUEST_BURST
    stopped_at += ExchangeRequest.BALANCES.rest
    assert [(await tab.get("/parts/balances")).status_code for tab in tabs] == [200, 429]


async def test_orders_are_paged_and_cancelled_one_or_all(world, user, tab):
    sim, account = world.exchanges["coindcx"], world.open_account("coindcx")
    resting = [sim.place_elsewhere(account, "BTCUSDT", "buy", "0.001", 50000 + step) for step in range(17)]
    await world.link("coindcx", account=account)
    pages = [re.findall(r"BTCUSDT #(\d+)", await tab.text(f"/orders?orders={number}")) for number in (1, 2, 99)]
    assert ([len(page) for page in pages], len({*pages[0], *pages[1]})) == ([15, 2, 2], 17)

    assert "Asked to cancel 1 order" in words(await tab.post("/orders/3/cancel"))
    await user.expect("Cancelled", "#3")
    assert [order.status for order in resting].count("cancelled") == 1
    assert "is not open: it is cancelled" in words(await tab.post("/orders/3/cancel"))
    assert "Asked to cancel 16 orders" in words(await tab.post("/orders/cancel"))
    await until(lambda: all(order.status == "cancelled" for order in resting))


async def test_pause_stops_entries_until_the_chat_resumes(world, user, tab, coindcx):
    assert "Paused" in words(await tab.post("/pause"))
    assert "Entries are paused" in await tab.text("/orders")
    assert "Entries are paused" in (await user.ask("/buy BTCUSDT 0.01")).text
    await user.ask("/resume")
    assert "Pause entries" in await tab.text("/parts/state")


async def test_profit_is_the_chats_with_paper_apart(world, user, tab, coindcx):
    await user.ask("/connect paper play")
    for line in ("/buy ETHUSDT 1 on main", "/buy ETHUSDT 2 on play"):
        await trade(user, line)
        await user.expect("Filled")
    coindcx.sim.set_price("ETHUSDT", 2600)
    await trade(user, "/sell ETHUSDT 1 on main")
    await user.expect("Filled")
    real, paper = [
        re.search(r"Net (\S+)", (await user.ask(f"/pnl {which}", timeout=30)).text)[1] for which in ("day", "paper")
    ]
    for grouping in Grouping:
        shown = await tab.text(f"/profit?by={grouping}")
        assert f"Profit by {grouping} {real} USDT" in shown
        assert f"Paper profit by {grouping} Not real money {paper} USDT" in shown
    page = await tab.get("/profit?account=main")
    assert (page.text.count("<polyline"), "Paper profit" in page.text) == (1, False)


@pytest.mark.parametrize("amounts", [(100, -50, 0), (-1, -2, -3), (0, "0.00000001", 0), ("1e12", "-1e12", "0.01")])
def test_bars_stand_on_zero_and_the_line_ends_at_the_total(amounts):
    rows = tuple((str(index), Pnl(Decimal(amount))) for index, amount in enumerate(amounts))
    report = PnlReport(Grouping.DAY, "USDT", False, None, datetime.now(UTC), rows, {}, {}, 0, False)
    chart = draw(report)
    for bar in chart.bars:
        assert bar.top + bar.height * (bar.amount > 0) == pytest.approx(chart.zero, abs=0.11)
        assert (bar.height > 0) == bool(bar.amount)
        assert 0 <= min(bar.top, bar.total_at) <= max(bar.top + bar.height, bar.total_at) <= 260
    assert (chart.bars[-1].total, chart.grid[chart.zero]) == (report.total.net, "0")


async def test_signal_log_shows_steps_and_timing_and_is_paged_and_filtered(world, user, tab, coindcx):
    trend, other = await world.hook(), await world.hook("other")
    await world.fire(trend, price="59900")
    await user.expect("Filled")
    await world.fire(trend, quantity="5")
    await user.expect("Not placed")
    for number in range(10):
        await world.fire(other, f"nonsense {number}")
    assert re.search(r"filled sent after [\d,]+ ms", one := await tab.text("/signal?id=1"))
    assert "against you from 59,900" in one
    assert '"price": "59900"' in one
    assert (await tab.text("/signals")).count("Refused") == 10
    for query in ("signals=2", "hook=trend"):
        shown = await tab.text(f"/signals?{query}")
        assert "buy BTCUSDT 5 Not done" in shown
        assert "buy BTCUSDT 0.01 Accepted" in shown
        assert "Refused" not in shown


async def test_users_text_stays_text(world):
    markup = '"><img src=x>{{7*7}}</textarea>'
    guest = await world.invite(7, markup)
    await world.link("coindcx", user=guest)
    await world.fire(await world.hook(user=guest), markup)
    tab = await sign_in(world, guest)
    pages = [await tab.get(path) for path in ("/signals", "/signal?id=1", f"/signals?hook={markup}&{markup}=1")]
    pages += [await tab.get(f"/profit?account={markup}"), await tab.post("/builder/test", message=markup)]
    pages += [await tab.post("/builder", amount="1", **{field: markup}) for field in ("note", "symbol")]
    for page in pages:
        assert "<img src=x>" not in page.text
        assert markup in words(page)
