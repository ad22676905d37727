"""Each expected figure is worked out here from prices and fee rates, or from the exchange's own wallet."""

import csv
import io
import re
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest

from botsvc.domain.markets import MarketKind, Pair
from botsvc.services.portfolio import reports
from tests.world import count_told, labels, trade, until

PERPETUAL = MarketKind.PERPETUAL


async def net(user, arguments=""):
    text = (await user.ask(f"/pnl {arguments}", timeout=30)).text
    return Decimal(re.search(r"Net (\S+)", text)[1].replace("−", "-").replace(",", ""))


async def rest_and_fill(user, linked, line, *parts):
    """Place a limit order, and fill it at its own price: first `parts`, then the rest."""
    count = len(linked.orders)
    await trade(user, line)
    await until(lambda: len(linked.orders) > count)
    for part in (*parts, None):
        linked.sim.fill(linked.orders[-1], part)
        await user.expect("Partly filled" if part else "Filled:")


async def test_balance_values_every_account_in_either_currency(world, user, coindcx):
    await world.link("bitdax", "dax", account=world.open_account("bitdax", {"ETH": 2, "ODD": 5}))
    shown = await user.ask("/balance")
    # 10,000 spot + 10,000 futures + 0.5 BTC at 60,000 + 2 ETH at 2,500; and 500,000 INR in each wallet at 90.
    rupees = sum(Decimal(amount.replace(",", "")) for amount in re.findall(r"INR ([\d,]+) ≈", shown.text))
    assert f"Total: {55_000 + rupees / 90:,.2f} USDT, without what is marked ⚠️" in shown.text
    assert "ODD 5 · ⚠️ no price" in shown.text
    assert "ETH 2 ≈ 450,000.00 INR" in (await user.ask("/balance dax in inr")).text


async def test_spot_profit_with_partial_fills_and_fees_in_the_currency(world, user, coindcx):
    await rest_and_fill(user, coindcx, "/buy ETHUSDT 1 @ 2400", "0.25", "0.5")
    await rest_and_fill(user, coindcx, "/buy ETHUSDT 1 @ 2200")
    await rest_and_fill(user, coindcx, "/sell ETHUSDT 1.5 @ 2600", "0.5")
    await world.settle(coindcx)
    gain, fees = Decimal("1.5") * (2600 - 2300), (2400 + 2200 + 3900) * Decimal("0.001")
    assert await net(user) == gain - fees == Decimal("441.50")
    assert await net(user, "week") == await net(user, "by month") == await net(user, "market")
    await user.ask("/currency inr")
    assert await net(user) == Decimal("441.5") * 90


@pytest.mark.parametrize("exchange", ["coinstore", "cobidex"])
async def test_round_trip_with_fees_in_the_coin_is_what_the_wallet_gained(world, user, linked):
    await rest_and_fill(user, linked, "/buy ETHUSDT 2 @ 2400", "0.5")
    await rest_and_fill(user, linked, "/sell ETHUSDT all @ 2600")
    await world.settle(linked)
    assert linked.account.totals["ETH"] == 0
    assert await net(user) == round(linked.account.totals["USDT"] - 10_000, 2)
    assert "⚠️" not in user.received[-1].text


async def test_reversal_is_attributed_to_its_hook_and_equals_what_the_wallet_gained(world, user, leveraged):
    url = await world.hook("trend", "cap off")
    for price, target in ((2500, "1"), (2600, "2"), (2700, "-1"), (2750, "0")):
        leveraged.sim.set_price("ETHUSDT", price)
        for exchange in ("coindcx", "cobidex"):
            await (
                world.service.runtime.context.exchanges[exchange]
                .venues[PERPETUAL]
                .quote(Pair("ETH", "USDT", PERPETUAL), 0)
            )
        await world.fire(url, f'{{"symbol": "ETHUSDT.P", "position": {target}}}')
        await until(lambda target=target: leveraged.sizes == [target] * (target != "0"))
    await world.settle(leveraged)
    orders = leveraged.perp_orders
    flows = sum((-1 if order.side == "buy" else 1) * order.filled * order.average_price for order in orders)
    expected = round(flows - sum(order.fee for order in orders), 2)
    assert 230 < expected < 250
    assert await net(user, "hook") == expected
    assert f"trend: +{expected}" in user.received[-1].text


async def test_order_that_crosses_through_flat_and_a_position_from_before_linking(world, user):
    sim, account = world.exchanges["coindcx"], world.open_account("coindcx")
    entry = sim.perps.open_elsewhere(account, "ETHUSDT", "long", "1", leverage=2).entry
    linked = await world.link("coindcx", account=account)
    for line in ("/short ETHUSDT 3 @ 2600", "/long ETHUSDT 2 @ 2400"):
        await trade(user, line)
        await user.expect("Placed")
        sim.perps.fill(linked.perp_orders[-1])
        await user.expect("Filled")
    await world.settle(linked)
    fees = sum(order.fee for order in linked.perp_orders[1:])
    assert await net(user) == round((2600 - entry) + 2 * (2600 - 2400) - fees, 2)


async def test_what_cannot_be_known_is_said_and_not_guessed(world, user, bitdax):
    await rest_and_fill(user, bitdax, "/buy BTCUSDT 0.1 @ 59000")
    await world.settle(bitdax)
    await rest_and_fill(user, bitdax, "/sell BTCUSDT 0.3 @ 61000")
    await world.settle(bitdax)
    # The balance shows that the buy's fee took 0.0001 BTC. Nothing shows the sale's.
    assert await net(user) == Decimal("0.0999") * 61000 - 5900
    assert "Left out: 0.2001 BTC whose cost" in user.received[-1].text
    assert "gave no fee for 2 orders" in user.received[-1].text
    assert user.received[-1].attachment.name == "profit.png"


async def test_days_are_cut_in_the_users_zone_and_the_summary_comes_once(world, user, coindcx):
    await rest_and_fill(user, coindcx, "/buy ETHUSDT 1 @ 2400")
    await world.settle(coindcx)
    evening = datetime.now(UTC).replace(hour=18, minute=30, second=0, microsecond=0) - timedelta(days=3)
    world.query("update results set period = ?", int(evening.timestamp() * 1000))
    for zone, day in (("utc", evening), ("kolkata", evening + timedelta(days=1)), ("UTC+5", evening)):
        await user.ask(f"/zone {zone}")
        assert f"{day.day} {day:%b}: −2.40" in (await user.ask("/pnl", timeout=30)).text

    await rest_and_fill(user, coindcx, "/sell ETHUSDT 1 @ 2600")
    await world.settle(coindcx)
    hour = (world.now().hour + 5 + 2) % 24
    assert f"comes at {hour:02}:00" in (await user.ask(f"/summary {hour}:00")).text
    await world.stop()
    world.clock_shift = 3 * 3600
    await world.start()
    await user.expect("Daily summary", "Net +197.40 USDT", "ETHUSDT: +197.40")
    await world.start()
    await world.settle(coindcx)
    assert count_told(user, "Daily summary") == 1


async def test_history_is_paged_and_export_holds_no_formula(world, user, coindcx, monkeypatch):
    monkeypatch.setattr(reports, "_FILLS_BATCH_SIZE", 5)
    for _ in range(11):
        coindcx.sim.place_elsewhere(coindcx.account, "BTCUSDT", "buy", "0.001")
    await until(lambda: count_told(user, "Filled") == 11)
    await world.fire(await world.hook(), note='=HYPERLINK("x");@SUM(1), é')
    await user.expect("hook trend", "Filled")
    await world.settle(coindcx)
    first = await user.ask("/history")
    assert (first.text.count("Buy 0.0"), labels(first)) == (10, ["Page 2 ›", "Export as CSV"])
    assert "no such fill" in (await user.ask("/history BTCUSDT.P")).text
    assert "no exchange account" in (await (await world.invite(77)).ask("/export")).text

    sheet = (await user.ask("/export")).attachment.content.decode("utf-8-sig")
    rows = list(csv.DictReader(io.StringIO(sheet)))
    assert sum(Decimal(row["value"]) + Decimal(row["fee_in_currency"]) for row in rows) == (
        10_000 - coindcx.account.totals["USDT"]
    )
    assert rows[-1]["note"] == "'=HYPERLINK(\"x\");'@SUM(1), é"


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("/zone IST", "Did you mean Asia/Kolkata, Europe/Dublin or Asia/Jerusalem"),
        ("/zone ../etc/passwd", "no one time zone"),
        ("/summary 20:30", "whole hour"),
        ("/summary 8 PM", "comes at 20:00"),
        ("/currency eur", "USDT or INR"),
        ("/pnl year", "day, week, month, market or hook"),
    ],
)
async def test_preference_is_read_as_typed_or_refused_by_name(user, coindcx, line, reason):
    assert reason in (await user.ask(line)).text


async def test_positions_with_different_margins_in_one_market_realise_nothing_against_each_other(world, user, coindcx):
    for line in ("/long ETHUSDT 1 2x @ 2400", "/short ETHUSDT 1 2x @ 2600 with inr"):
        await trade(user, line)
        await user.expect("Placed")
        coindcx.sim.perps.fill(coindcx.perp_orders[-1])
        await user.expect("Filled")
        await world.settle(coindcx)
    assert "Realised 0.00" in (await user.ask("/pnl", timeout=30)).text


async def test_coins_sold_in_another_currency_do_not_affect_a_later_cost(world, user):
    coindcx = await world.link("coindcx", account=world.open_account("coindcx", {"USDT": 10_000}))
    for line in (
        "buy BTCUSDT 0.1 @ 50000",
        "sell BTCINR all @ 5500000",
        "buy BTCUSDT 0.05 @ 59900",
        "sell BTCUSDT all @ 60100",
    ):
        await rest_and_fill(user, coindcx, f"/{line}")
    await world.settle(coindcx)
    assert "Realised +10.00" in (await user.ask("/pnl", timeout=30)).text
