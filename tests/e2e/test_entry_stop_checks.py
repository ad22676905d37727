"""Stops inside the spread, wide spreads, and holdings that would be below the minimum at their stop."""

import asyncio
import re
from decimal import Decimal

import pytest

from botsvc.domain.markets import Quote
from botsvc.domain.stop_checks import spread_percent
from botsvc.exchanges.cache import QUOTE_MAX_AGE
from tests.world import SIMULATORS, count_told, labels, until

INSIDE = "inside the spread"
every_exchange = pytest.mark.parametrize("exchange", SIMULATORS)


def test_spread_is_known_only_from_a_book_with_both_sides():
    assert spread_percent(Quote(Decimal(97), Decimal(100))) == 3
    for quote in (None, Quote(None, Decimal(100)), Quote(Decimal(97), None), Quote(Decimal(97), Decimal(97))):
        assert spread_percent(quote) is None


async def widen(linked, percent):
    linked.sim.set_spread("BTCUSDT", percent)
    await asyncio.sleep(QUOTE_MAX_AGE)


async def refused_with_examples(user, line):
    """Check that the order is refused for its stop, and return the stops that the refusal suggests."""
    refusal = await user.ask(line)
    assert re.search(rf"{INSIDE} of BTCUSDT\S*, which is [23]\.\d\d%", refusal.text), refusal
    assert not any("Confirm" in label for label in labels(refusal))
    return [each.replace(",", "") for each in re.findall(r"\d[\d,]*(?:\.\d+)?%?", refusal.text.split("such as")[1])]


async def check_refusals(user, order, clauses):
    for clause in clauses:
        for example in await refused_with_examples(user, f"{order} {clause}"):
            assert "until you confirm" in (await user.ask(f"{order} {clause.rpartition(' ')[0]} {example}")).text


@every_exchange
async def test_spot_entry_with_a_stop_inside_the_spread_is_refused_with_a_stop_that_works(world, user, linked):
    await widen(linked, 3)
    await check_refusals(user, "/buy BTCUSDT 0.01", ["sl 2%", "trail 2%", "sl 10% trail 1%", "@ 50000 sl 49000"])
    await world.fire(await world.hook(), stop_loss="2%")
    await user.expect(INSIDE, "hook trend")
    assert linked.orders == []


@pytest.mark.parametrize("side", ["long", "short"])
async def test_leveraged_entry_with_a_stop_inside_the_spread_is_refused(world, user, leveraged, side):
    await widen(leveraged, 3)
    limit = 50000 if side == "long" else 70000
    await check_refusals(user, f"/{side} BTCUSDT 0.01", ["sl 2%", "trail 2%", f"@ {limit} sl 2%"])
    await world.fire(await world.hook(), action=side, trail="2%")
    await user.expect(INSIDE, "hook trend")
    assert leveraged.perp_orders == []


async def test_stop_entry_is_judged_at_its_trigger_and_not_at_todays_bid(world, user, coindcx):
    await widen(coindcx, 3)
    await check_refusals(user, "/long BTCUSDT 0.01 stop 70000", ["sl 69000"])
    assert "until you confirm" in (await user.ask("/long BTCUSDT 0.01 stop 70000 sl 66000")).text


async def test_reversal_whose_stop_is_inside_the_spread_still_closes(world, user, leveraged):
    url = await world.hook()
    await world.fire(url, action="long")
    await user.expect("Filled")
    await world.settle(leveraged)
    await widen(leveraged, 1)
    await world.fire(url, action="short", stop_loss="0.5%")
    await user.expect(INSIDE)
    assert leveraged.sizes == []


async def test_stop_on_an_open_position_is_refused_inside_the_spread(world, user, leveraged):
    await widen(leveraged, 3)
    leveraged.open_elsewhere()
    await user.expect("placed elsewhere")
    await check_refusals(user, "/sl BTCUSDT", ["59500"])
    await check_refusals(user, "/trail BTCUSDT", ["2%"])


@every_exchange
async def test_preview_shows_the_spread_only_when_it_is_wide(world, user, linked):
    await widen(linked, 3)
    assert re.search(r"spread is wide: [23]\.\d\d%", (await user.ask("/buy BTCUSDT 0.01")).text)
    assert "spread" not in (await user.ask("/buy ETHUSDT 0.1")).text


# The other two publish no minimum value for spot.
@pytest.mark.parametrize("exchange", ["coindcx", "coinstore"])
async def test_holding_below_the_minimum_at_its_stop_is_warned_of_at_entry(world, user, exchange):
    world.exchanges[exchange].set_minimum("BTCUSDT", 100)
    linked = await world.link(exchange)
    assert "⚠️" not in (await user.ask("/buy BTCUSDT 0.002 sl 5%")).text
    warned = (await user.ask("/buy BTCUSDT 0.002 sl 30%")).text
    assert re.search(r"⚠️ At the stop-loss of .* minimum of 100 USDT", warned), warned

    url = await world.hook()
    await world.fire(url, quantity="0.002", stop_loss="30%", signal_id="first")
    await until(lambda: count_told(user, "Too small for its stop", "minimum of 100 USDT", "hook trend"))
    await until(lambda: world.query("select 1 from held_stops"))
    await world.settle(linked)
    # With the first entry's coins, the second one's stop has enough to sell.
    await world.fire(url, quantity="0.002", stop_loss="30%", signal_id="second")
    await until(lambda: len(linked.orders) == 2)
    await world.settle(linked)
    assert count_told(user, "Too small for its stop") == 1


async def test_small_inr_buy_is_warned_of_and_can_still_be_confirmed(world, user, coindcx):
    preview = await user.ask("/buy BTCINR 0.00002 sl 10%")
    assert "minimum of 100 INR" in preview.text
    user.tap("Confirm", preview)
    await user.expect("Filled")
