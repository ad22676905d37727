import json
import time
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from botsvc.domain.errors import Refusal
from botsvc.parsing.alerts.alert import MAX_BYTES, read_alert, without_secrets
from tests.unit.test_alert_parsing import CASES, NOW, parse_alert

ETH = {"symbol": "ETHUSDT", "order_type": "market"}
PERP = ETH | {"perpetual": True}


def ours(**fields):
    return json.dumps({"symbol": "ETHUSDT"} | fields)


def traderspost(**fields):
    return json.dumps({"ticker": "ETHUSDT", "action": "buy", "quantity": 2} | fields)


def three_commas(action, **fields):
    return json.dumps({"secret": "s", "bot_uuid": "u", "tv_instrument": "ETHUSDT.P", "action": action} | fields)


def openalgo(**fields):
    return json.dumps({"apikey": "k", "symbol": "ETHUSDT", "action": "BUY", "quantity": "2", "product": "MIS"} | fields)


def strategy_info(position, size, before="flat", size_before="0"):
    return {
        "market_position": position,
        "market_position_size": size,
        "prev_market_position": before,
        "prev_market_position_size": size_before,
    }


PARSED = [
    (
        three_commas(
            "sell", strategy_info=strategy_info("short", "0.166667", "long", "0.166667"), order={"amount": "0.333333"}
        ),
        PERP | {"position": "-0.166667", "prev_position": "0.166667"},
    ),
    (ours(action="sell"), ETH | {"action": "close_long"}),
    (
        ours(action="long", risk="50", sl="2%", tp=3000, trail="1%", leverage="5x"),
        PERP
        | {"action": "long", "risk": "50", "stop_loss": "2%", "take_profit": "3000", "trail": "1%", "leverage": "5"},
    ),
    (ours(action="Close Long"), ETH | {"action": "close_long"}),
    (ours(action="sell", qty=1, reduce_only=True), ETH | {"action": "close_long", "quantity": "1"}),
    (ours(action="buy", percent=25), ETH | {"action": "buy", "percent": "25"}),
    (ours(action="cancel"), ETH | {"action": "cancel"}),
    (ours(action="buy", qty=9, position="−1,5", prev_position=2), ETH | {"position": "-1.5", "prev_position": "2"}),
    (
        ours(action="buy", qty=1, type="LIMIT", price=2400),
        ETH | {"action": "buy", "quantity": "1", "order_type": "limit", "limit_price": "2400", "price": "2400"},
    ),
    ("short ETHUSDT 1 3x sl 2%", PERP | {"action": "short", "quantity": "1", "leverage": "3", "stop_loss": "2%"}),
    ("close ETHUSDT.P 50%", PERP | {"action": "close", "percent": "50"}),
    (
        "{x} order buy @ 9 filled on A. (1, [2]): order sell @ 3 filled on ETHUSDT.P. New strategy position is -1",
        PERP | {"position": "-1", "prev_position": "2"},
    ),
    (traderspost(action="exit", quantity=None).replace(', "quantity": null', ""), ETH | {"action": "close"}),
    (traderspost(action="sell", sentiment="bullish"), ETH | {"action": "close_long", "quantity": "2"}),
    (traderspost(action="add", sentiment="bullish"), ETH | {"action": "long", "quantity": "2"}),
    (
        traderspost(action="exit", quantity=50, quantityType="percent_of_position"),
        ETH | {"action": "close", "percent_of_position": "50"},
    ),
    (
        traderspost(quantity=30, quantityType="risk_dollar_amount", stopLoss={"amount": 100}),
        ETH | {"action": "buy", "risk": "30", "stop_loss": "±100"},
    ),
    (
        traderspost(stopLoss={"type": "trailing_stop", "trailPercent": 2}, takeProfit={"limitPrice": 2600}),
        ETH | {"action": "buy", "quantity": "2", "trail": "2%", "take_profit": "2600"},
    ),
    (
        three_commas("enter_short", order={"amount": "100", "currency_type": "quote"}),
        PERP | {"action": "short", "quote": "100"},
    ),
    (three_commas("exit_long", trigger_price="2500"), PERP | {"action": "close_long", "price": "2500"}),
    (
        three_commas("sell", strategy_info=strategy_info("short", "1", "long", "2")),
        PERP | {"position": "-1", "prev_position": "2"},
    ),
    (
        three_commas(
            "buy", strategy_info=strategy_info("long", "7"), order={"amount": "5", "currency_type": "margin_percent"}
        ),
        PERP | {"action": "long", "percent": "5"},
    ),
    (
        "SYMBOL=ETH/USDT:USDT\nSIGNAL=BUY\nVOLUME=10a%\nLEVERAGE=3",
        PERP | {"action": "buy", "percent": "10", "leverage": "3"},
    ),
    (r"SYMBOL=ETHUSDT\nSIGNAL=SELL\nVOLUME=10%", ETH | {"action": "sell", "percent_of_total": "10"}),
    (
        "SYMBOL=ETHUSDT;SIGNAL=SELL;VOLUME=50p%;REDUCE_ONLY=true",
        ETH | {"action": "close_long", "percent_of_position": "50"},
    ),
    (
        "SYMBOL=ETHUSDT;SIGNAL=BUY;VOLUME=1;STOP_PRICE=-50d;TAKE_PROFIT_PRICE=4%",
        ETH | {"action": "buy", "quantity": "1", "stop_loss": "±50", "take_profit": "4%"},
    ),
    (
        "SYMBOL=ETHUSDT.P;SIGNAL=BUY;VOLUME=1;ORDER_TYPE=STOP;STOP_PRICE=2600",
        PERP | {"action": "buy", "quantity": "1", "order_type": "stop", "trigger_price": "2600"},
    ),
    (openalgo(pricetype="MARKET", price="0", trigger_price="0"), ETH | {"action": "buy", "quantity": "2"}),
    (
        openalgo(pricetype="SL", price="2610", trigger_price="2600"),
        ETH
        | {"action": "buy", "quantity": "2", "order_type": "stop_limit", "price": "2610"}
        | {"limit_price": "2610", "trigger_price": "2600"},
    ),
]


@pytest.mark.parametrize(("body", "want"), PARSED, ids=range(len(PARSED)))
def test_each_format_is_read_whole_and_nothing_is_added(body, want):
    assert parse_alert(body) == want


@pytest.mark.parametrize(
    ("body", "named"),
    [
        (traderspost(quantityType="percent_of_equity"), "percent_of_equity"),
        (traderspost(quantityType="risk_percent"), "risk_percent"),
        (traderspost(timeInForce="fok"), "timeInForce"),
        (traderspost(stopLoss={"type": "stop_limit", "stopPrice": 1, "limitPrice": 1}), "stoplimit"),
        (traderspost(takeProfit={"percent": 1, "quantity": 1}), "“quantity” in takeProfit"),
        (traderspost(takeProfit={"percent": 1, "amount": 1}), "exactly one"),
        (traderspost(expiresAt="2020-01-01T00:00:00Z"), "It expired"),
        (three_commas("buy", order={"amount": "1", "currency_type": "contracts"}), "contracts"),
        (three_commas("buy", order={"amount": "1"}, max_lag="5", timestamp="2026-03-04T05:36:00Z"), "limit is 5 sec"),
        ("SYMBOL=ETHUSDT;SIGNAL=BUY;VOLUME=1;PARAM_POST_ONLY=true", "PARAM_POST_ONLY"),
        ("SYMBOL=ETHUSDT;SIGNAL=BUY;VOLUME=1;ORDER_TYPE=LIMIT;PRICE=-1%", "PRICE that is a distance"),
        ("SYMBOL=ETHUSDT;SIGNAL=BUY;VOLUME=1;STOP_PRICE=2%", "wrong side"),
        ("SYMBOL=ETHUSDT;SIGNAL=BUY;VOLUME=1;TAKE_PROFIT_PRICE_2=9", "TAKE_PROFIT_PRICE_2"),
        (openalgo(disclosed_quantity="1"), "disclosed_quantity"),
        (ours(action="buy", qty=1, stop=2400), "stop-loss or a stop order"),
        (ours(action="buy", risk=10), "needs a “stop_loss”"),
        (ours(market_position="flat", market_position_size=1), "called flat"),
        *(
            (ours(action="buy", qty=1, **{key: 1}), key)
            for key in ("sl_pct", "tpLevel", "entry_price", "reduce", "market_type")
        ),
        (ours(action="buy", qty=1, params=[{"stopLoss": 2400}]), "“stopLoss” inside “params”"),
        (ours(action="buy", qty=1, time="2026-03-03T09:41:17Z", interval="1D"), "stale"),
        ("buy BTCUSDT 1 @ 58000..60000 x5", "a ladder"),
        (ours(positon=1), "Did you mean “position”"),
        ("e=binance s=ETHUSDT b=buy q=1", "Autoview"),
        ("myKeys(ETHUSDT) { market(side=buy, amount=1); }", "Alertatron"),
    ],
)
def test_what_would_change_the_trade_is_refused_by_name(body, named):
    with pytest.raises(Refusal, match=named):
        parse_alert(body)


def test_several_orders_keep_their_order():
    assert [each["action"] for each in parse_alert("close ETHUSDT\r\n\r\nbuy BTCUSDT 1")] == ["close", "buy"]


BODIES = [body for body, _ in PARSED] + [case["body"].replace("<NOW>", NOW.isoformat()) for case in CASES]
FRAGMENTS = st.sampled_from(
    [*'{}[]",:;=%-.\\\n\0±', "", "0", "1e999", "1e-999", "9" * 40, "null", "true", "{}", "[]", "\ud800", "٣", "{{", "d"]
)


@settings(max_examples=1500)
@given(st.sampled_from(BODIES), st.lists(st.tuples(st.integers(0, 400), st.integers(0, 8), FRAGMENTS), max_size=3))
def test_no_damage_to_a_real_alert_raises_anything_but_a_refusal(text, edits):
    for at, length, fragment in edits:
        at %= len(text) + 1
        text = text[:at] + fragment + text[at + length :]
    body = text.encode(errors="surrogatepass")
    without_secrets(body).encode()
    with suppress(Refusal):
        assert json.dumps(parse_alert(body), ensure_ascii=False).encode()


STARTS = ["", "{", "[", '"', "buy BTCUSDT ", "SYMBOL=", "SYMBOL=A;SIGNAL=BUY;VOLUME=", "e=", "secret"]
STARTS += [f'{{"symbol":"A","{key}":"' for key in ("position", "qty", "sl", "fired_at", "interval", "symbol", "action")]
UNITS = ["0", " ", "1,", '"a":1,', "\\", "a=1;", "order buy @ 1 filled on ", "key=", "{}", "\n", "aB", "1.."]


def cost(start, unit, size):
    """Return the time to parse a body, in this thread's CPU time so that the machine's load does not count."""
    body = (start + unit * (size // len(unit)) + 'aa"}').encode()
    began = time.thread_time()
    without_secrets(body)
    with suppress(Refusal):
        read_alert(body)
    return time.thread_time() - began


@pytest.mark.parametrize("start", STARTS)
def test_no_pattern_makes_the_parser_run_long(start):
    """The baseline is the largest plain-text body. A pattern that backtracks costs over a thousand times as much."""
    size = MAX_BYTES - 100
    plain = cost("", "plain text ", size)
    assert [unit for unit in UNITS if cost(start, unit, size) > 100 * plain] == []
