import asyncio

import pytest

from handlers.pictures.candles import draw_candles
from handlers.telegram.routers import markets
from tests.world import NO_POLLS, SIMULATORS, count_told, labels, trade, until

PNG = b"\x89PNG"


async def test_price_comes_from_every_exchange_that_lists_it_with_the_users_first(world, user, bitdax):
    world.exchanges["coinstore"].set_price("ETHUSDT", 2600)
    async with world.exchanges["cobidex"].offline():
        text = (await user.ask("/price eth/usdt")).text
    assert [line for line in text.splitlines() if " on " in line] == [
        f"ETHUSDT on {title}" for title in ("BitDAX", "CoinDCX", "Coinstore")
    ]
    assert "Last 2,600" in text
    await world.link("coindcx", "second")
    perpetual = (await user.ask("/price BTCUSDT.P")).text
    assert all(part in perpetual for part in ("on Cobidex", "Longs:", "Funding rate"))


@pytest.mark.parametrize("exchange", SIMULATORS)
async def test_book_shows_both_sides_and_the_latest_trades(user, linked):
    text = (await user.ask("/book BTCUSDT")).text
    rows = [line.split() for line in text.splitlines() if line.startswith(("ask", "bid"))]
    prices = [float(row[1].replace(",", "")) for row in rows]
    assert prices == sorted(prices, reverse=True)
    assert prices[[row[0] for row in rows].index("bid")] == pytest.approx(float(linked.sim.bid("BTCUSDT")))
    assert "Latest trades" in text


async def test_chart_has_the_users_own_lines_and_other_lengths(world, user, coindcx, monkeypatch):
    levels = []
    monkeypatch.setattr(markets, "draw_candles", lambda *args: levels.append(args[2]) or draw_candles(*args))
    bare = await user.ask("/chart BTCUSDT.P", timeout=30)
    await trade(user, "/long BTCUSDT 0.1 20x sl 59000")
    await user.expect("Set on CoinDCX")
    await world.settle(coindcx)
    drawn = await user.ask("/chart BTCUSDT.P 1h")
    assert drawn.attachment.content.startswith(PNG)
    assert ("lines are of main (CoinDCX)" in drawn.text, "lines are" in bare.text) == (True, False)
    [position] = coindcx.positions
    assert {level.kind: level.price for level in levels[-1]} == pytest.approx(
        {"entry": position.entry, "liquidation": position.liquidation_price, "stop_loss": 59000}
    )
    user.tap("1d", drawn)
    await until(lambda: "1h" in labels(user.received[-1]))
    assert "has candles of" in (await user.ask("/chart BTCUSDT 7m")).text


async def test_chart_borrows_candles_where_the_users_exchange_has_none_and_says_whose(user, bitdax):
    assert "BTCUSDT on CoinDCX" in (await user.ask("/chart BTCUSDT", timeout=30)).text
    assert "does not give that" in (await user.ask("/chart BTCUSDT on main")).text


@pytest.mark.parametrize("exchange", SIMULATORS)
async def test_price_alert_survives_a_restart_and_fires_once(world, user, linked):
    assert "Watching: BTCUSDT above 61,000" in (await user.ask("/watch btc/usdt>61k")).text
    await world.start()
    linked.sim.set_price("BTCUSDT", 61500)
    await user.expect("BTCUSDT above 61,000: now 61,500", "used up")
    assert "no price alerts" in (await user.ask("/watch")).text


@pytest.mark.parametrize("name", ["coindcx", "coinstore", "cobidex"])
async def test_price_alert_is_fed_by_the_price_stream(world, user, name):
    await world.start(NO_POLLS)
    await user.ask(f"/watch ETHUSDT 2400 on {name}")
    async with world.exchanges[name].offline():
        for price in range(2390, 2290, -1):
            world.exchanges[name].set_price("ETHUSDT", price)
            await asyncio.sleep(0.1)
            if count_told(user, "ETHUSDT below 2,400: now"):
                return
    pytest.fail(user.transcript())


async def test_repeating_price_alert_ignores_hovering_and_fires_again_after_a_real_retreat(world, user):
    sim = world.exchanges["bitdax"]
    await user.ask("/watch BTCUSDT below 59000 repeat on bitdax")
    await user.ask("/watch ETHUSDT 5% repeat on bitdax")

    async def move(symbol, price):
        sim.set_price(symbol, price)
        while f"now {price:,}" not in (await user.ask("/watch")).text:  # noqa: ASYNC110
            await asyncio.sleep(0.05)
        await world.settle()

    for price in (58900, 59100, 58800, 59400, 58700):
        await move("BTCUSDT", price)
    for price in (2600, 2650, 2700, 2500):
        await move("ETHUSDT", price)
    await user.expect("ETHUSDT: -5.66%, from 2,650.00 to 2,500.00")
    assert [count_told(user, each) for each in ("59,000: now", "next such move")] == [2, 2]


async def test_price_alert_is_removed_only_by_its_owner_and_stops_with_revoking(world, user):
    guest = await world.invite(77)
    await guest.ask("/watch BTCUSDT > 61000")
    await user.ask("/unwatch 1")
    assert "w1" in (await guest.ask("/watch")).text
    user.tap("Revoke", await user.ask("/users"))
    user.tap("Confirm", await user.expect("Revoke"))
    await guest.expect("revoked")
    await user.ask("/watch BTCUSDT > 61000")
    world.exchanges["coindcx"].set_price("BTCUSDT", 62000)
    await user.expect("now 62,000")
    assert count_told(guest, "now 62,000") == 0


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("/watch BTCUSDT > 50000", "already above that"),
        ("/watch BTCUSDT > 5%", "A move is a percentage, up or down"),
        ("/watch BTCUSDT 0.01%", "smallest move"),
        ("/watch BTCUSDT > ₹70000", "priced in USDT"),
        ("/watch BTCUSTD > 1", "Did you mean BTCUSDT"),
        ("/chart BTCUSDT soon", "no candle length"),
    ],
)
async def test_bad_question_is_named(world, user, line, reason):
    assert reason in (await user.ask(line)).text
