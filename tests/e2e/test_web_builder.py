import html
import re
from datetime import UTC, datetime
from decimal import Decimal
from itertools import combinations

import pytest
from hypothesis import given
from hypothesis import strategies as st

from botsvc.common.text import clean_text
from botsvc.domain.hook_rules import HookRules
from botsvc.domain.intents import Size, SizeUnit
from botsvc.parsing.alerts.alert import read_alert
from botsvc.parsing.alerts.describe import describe
from handlers.placeholders import filled_in, samples_for
from handlers.web.alert_drafts import ACTIONS, FOLLOW, UNSIZED, build
from tests.e2e.web_client import sign_in, words
from tests.world import NO_POLLS

NOW = datetime(2026, 3, 4, 5, 6, 7, tzinfo=UTC)
RULES = HookRules(default_size=Size(Decimal(3), SizeUnit.COINS))
# What is typed in each field, and how the parser must give it back.
TYPED = {
    "symbol": ("binance:eth/usdt.p", {"symbol": "ETHUSDT", "perpetual": True}),
    "limit_price": ("64,250.5", {"order_type": "limit", "limit_price": "64250.5"}),
    "leverage": ("5x", {"leverage": "5"}),
    "stop_loss": ("2,5 %", {"stop_loss": "2.5%"}),
    "take_profit": ("70k", {"take_profit": "70000"}),
    "trail": ("1.5", {"trail": "1.5%"}),
    "note": ('a "quoted" \\ “note”', {"note": 'a "quoted" \\ “note”'}),
}


def read_back(text, **samples):
    return describe(read_alert(filled_in(text, samples_for(text, {"close": "60000"} | samples), NOW).encode()))


@pytest.mark.parametrize("action", ACTIONS)
def test_every_choice_is_read_exactly_as_it_was_built(action):
    spec = ACTIONS[action]
    subsets = [chosen for count in range(len(TYPED) + 1) for chosen in combinations(TYPED, count)]
    for size in spec.sizes or [""]:
        for chosen in subsets:
            form = {"action": action, "size": size, "amount": "12,5"} | {name: TYPED[name][0] for name in chosen}
            draft = build(form, RULES)
            if size == "risk" and not {"stop_loss", "trail"} & set(chosen):
                assert (draft.text, list(draft.errors)) == (None, ["stop_loss"])
                continue
            expected = {"symbol": "BTCUSDT", "order_type": "market", "fired_at": NOW.isoformat()}
            expected |= {"position": "0.001", "prev_position": "0"} if action == FOLLOW else {"action": action}
            expected |= {"perpetual": True} if action in ("long", "short") else {}
            expected |= {"price": "60000"} if action != "cancel" else {}
            expected |= {size: "12.5"} if size not in ("", UNSIZED) else {}
            # A field that the action does not take is hidden, and what was typed there must be left out.
            for name in set(chosen) & {"symbol", "note", *spec.fields}:
                expected |= TYPED[name][1]
            assert read_back(draft.text) == expected, form


@given(
    st.sampled_from(["amount", *TYPED]),
    st.text(max_size=30) | st.text("0123456789.,%$ekx-+/_:PERBTC ", max_size=12),
    st.sampled_from(["quantity", "quote", "percent"]),
)
def test_whatever_is_typed_gives_an_error_there_or_a_message_that_is_read(field, typed, size):
    draft = build({"action": "long", "size": size, "amount": "1", field: typed}, RULES)
    if draft.text is None:
        assert list(draft.errors) == [field]
    else:
        assert read_back(draft.text).get("note", "") == (" ".join(clean_text(typed).split()) if field == "note" else "")
        assert read_alert(filled_in(draft.text, samples_for(draft.text, {}), NOW).encode()).signals[0].flaw is None


def test_plots_stay_placeholders_until_tradingview_fills_them_in():
    form = {"action": "buy", "size": "quantity", "amount": "{{plot_0}}", "stop_loss": "{{plot_1}}"}
    parsed = read_back(build(form, RULES).text, plot_0="0.5", plot_1="59000")
    assert (parsed["quantity"], parsed["stop_loss"]) == ("0.5", "59000")


@pytest.mark.parametrize(
    ("form", "field", "reason"),
    [
        ({"amount": "1,500"}, "amount", "could be 1500 or 1.5"),
        ({"amount": ""}, "amount", "Give an amount"),
        ({"size": "percent", "amount": "101"}, "amount", "cannot be 101%"),
        ({"size": UNSIZED}, "size", "no default size"),
        ({"stop_loss": "+2%"}, "stop_loss", "either side"),
        ({"take_profit": "{{ticker}}"}, "take_profit", "not a number"),
        ({"note": "x" * 201}, "note", "200 characters"),
    ],
)
def test_what_the_parser_would_refuse_or_cut_gives_no_message(form, field, reason):
    draft = build({"action": "buy", "amount": "1"} | form, HookRules())
    assert draft.text is None
    assert reason in draft.errors[field]


async def test_built_message_trades_as_its_test_said_and_the_test_stores_nothing(world, user, coindcx):
    url, tab = await world.hook(), await sign_in(world)
    page = await tab.post("/builder", hook="trend", action="long", size="quantity", amount="0.01", leverage="5")
    assert "On main CoinDCX Long 0.01 BTC at market" in words(page)
    assert url.rpartition("/")[2] not in page.text
    assert [world.query(f"select * from {table}") for table in ("signals", "jobs", "orders", "tickets")] == [[]] * 4
    assert coindcx.perp_orders == []

    text = html.unescape(re.search(r'<pre id="text">(.*?)</pre>', page.text, re.DOTALL)[1])
    await world.fire(url, filled_in(text, {"ticker": "BTCUSDT", "close": "60000"}, world.now()))
    await user.expect("Filled", "hook trend")
    assert [(str(each.quantity), each.leverage) for each in coindcx.positions] == [("0.01", 5)]


async def test_any_pasted_alert_is_read_or_refused_with_the_reason(world, user, coindcx):
    tab = await sign_in(world)

    async def verdict(message, **fields):
        return words(await tab.post("/builder/test", message=message, **fields)).partition("Test it")[2]

    assert re.search("Read as Action buy Symbol ETHUSDT.*Make a hook", await verdict("buy ETHUSDT 1"))
    await world.hook()
    assert "The hook's limit is 1,000 USDT" in await verdict("buy ETHUSDT 1")
    assert "Order 2 is read as" in await verdict("buy ETHUSDT 0.1\r\nclose BTCUSDT")
    assert "It would be refused. The alert is empty" in await verdict("")
    assert "PineConnector" in await verdict("1234567,buy,EURUSD,risk=1")
    theirs = '{"ticker": "{{ticker}}", "action": "buy", "quantity": 0.1, "apikey": "hunter2hunter2"}'
    world.secrets.add("hunter2hunter2")
    assert "Buy 0.1 ETH at market" in await verdict(theirs, **{"sample:ticker": "ETHUSDT"})
    assert "It is stale" in await verdict('{"action": "buy", "symbol": "ETHUSDT", "qty": 0.1, "fired_at": "{{time}}"}')
    await user.ask("/hook trend mode notify")
    assert "would forward that text" in await verdict("anything")
    assert coindcx.orders == []


async def test_typing_asks_no_exchange_and_tests_are_rate_limited(idle_world):
    world, stopped_at = idle_world, idle_world.now()
    world.now = lambda: stopped_at
    await world.start(NO_POLLS)
    linked = await world.link("bitdax")
    await world.hook()
    tab = await sign_in(world)
    await world.settle(linked)
    before = linked.sim.count()
    assert '"quote": "5"' in words(await tab.post("/builder/draft", amount="5"))
    assert linked.sim.count() == before
    pages = [words(await tab.post("/builder", amount="50")) for _ in range(11)]
    assert ["I can ask again" in page for page in pages] == [False] * 10 + [True]
    assert "Read as" in pages[-1]
