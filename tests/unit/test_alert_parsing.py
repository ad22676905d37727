import json
from contextlib import suppress
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from botsvc.domain.amounts import plain
from botsvc.domain.errors import AmbiguousInput, Refusal
from botsvc.domain.hook_rules import HookRules
from botsvc.domain.markets import Market, MarketList, Pair, Side
from botsvc.parsing.alerts.alert import read_alert, without_secrets
from botsvc.parsing.alerts.describe import describe
from botsvc.parsing.chat.orders import read_order_line
from botsvc.parsing.market_names import read_market
from botsvc.parsing.numbers import read_number

NOW = datetime(2026, 3, 4, 5, 36, 7, tzinfo=UTC)
CASES = [json.loads(line) for line in (Path(__file__).parent / "alert_cases.jsonl").read_text().splitlines()]
PLAIN = '{"action": "buy", "symbol": "BTCUSDT", "quantity": "0.01"}'


def parse_alert(body):
    alert = read_alert(body.encode() if isinstance(body, str) else body).under(HookRules())
    alert.require_exit(alert.objection(NOW), lambda signal: False)
    return describe(alert)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_alert_as_people_send_it(case):
    body = case["body"].replace("<NOW>", NOW.isoformat()).replace("<START OF THIS HOUR>", "2026-03-04T05:00:00Z")
    if "refused" in case:
        with pytest.raises(Refusal, match=case["refused"]):
            parse_alert(body)
    else:
        assert case["want"].items() <= parse_alert(body).items()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_alert_reads_the_same_in_any_encoding(encoding):
    assert parse_alert(PLAIN.encode(encoding)) == parse_alert(PLAIN)


@pytest.mark.parametrize(
    "fired_at",
    ["2026-03-04T05:36:00Z", "2026-03-04 11:06:00+05:30", "2026/03/04 05:36:00 UTC", 1772602560, "1772602560000"],
)
def test_fire_time_in_its_usual_spellings(fired_at):
    assert (
        parse_alert(json.dumps(json.loads(PLAIN) | {"fired_at": fired_at}))["fired_at"] == "2026-03-04T05:36:00+00:00"
    )


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        ("", "is empty"),
        (f"[{PLAIN}, {{}}]", "has no “symbol”"),
        ("buy BTCUSDT 1\n" * 21, "1 to 20 orders"),
        ("[" * 21 + "]" * 21, "nested more than 20"),
        (PLAIN.replace('"0.01"', "1e999999999"), "out of range"),
        (PLAIN.replace('"quantity"', '"amount"'), "coins or a value"),
        (PLAIN.replace("}", ', "fired_at": "2026-03-04T11:06:00"}'), "in the future"),
        (PLAIN.replace("}", ', "order_type": "limit"}'), "needs a “limit_price”"),
        (PLAIN[:-5], "looks like JSON but is broken"),
        ("buy BTCUSDT 1 on other", "cannot name an account"),
    ],
)
def test_alert_that_cannot_be_trusted_is_refused_whole_with_its_cause(body, reason):
    with pytest.raises(Refusal, match=reason):
        parse_alert(body)


@pytest.mark.parametrize(
    "body",
    [
        '{"secret": "hush \\" hush", "a": 1}',
        "TOKEN=hush;SYMBOL=X",
        '{"secretKey": "hush", "webhook_key": "hush", "auth" "hush"}',
        "«secret»:«hush»",
        "„secret“:„hush“",
        "{'apiKey':'hush",
        '"{\\"secret\\":\\"hush\\"}"',
    ],
)
def test_other_bots_secrets_are_blanked(body):
    assert "hush" not in without_secrets(body.encode())


@pytest.mark.parametrize(
    ("typed", "value"),
    [
        ("64,250.5", "64250.5"),
        ("64.250,5", "64250.5"),
        ("1,00,000", "100000"),
        ("1'000'000", "1000000"),
        ("60k", "60000"),
        ("0,5", "0.5"),
        ("0,500", "0.5"),
        (".5", "0.5"),
        ("1e-5", "0.00001"),
        ("０．５", "0.5"),
    ],
)
def test_number_as_people_type_it(typed, value):
    assert read_number(typed, "size") == Decimal(value)


@pytest.mark.parametrize("typed", ["NaN", "inf", "0", "−1", "1.2.3", "1,2,3", "10²", "0x10", "1e99", ""])
def test_what_is_no_positive_number_is_refused(typed):
    with pytest.raises(Refusal):
        read_number(typed, "size")


def test_market_is_split_by_the_exchanges_list_and_never_guessed():
    markets = MarketList(
        "X", [Market(Pair(*pair), Decimal(1), Decimal(1)) for pair in (("WB", "TUSD"), ("WBT", "USD"))]
    )
    assert markets.find(read_market("wbt/usd")).pair == Pair("WBT", "USD")
    with pytest.raises(AmbiguousInput, match="WB/TUSD or WBT/USD"):
        markets.find(read_market("WBTUSD"))


@given(st.decimals(Decimal("1e-12"), Decimal("1e12"), places=12))
def test_any_amount_reads_back_from_its_plain_spelling(amount):
    assert "E" not in plain(amount)
    assert read_number(plain(amount), "size") == amount


FRAGMENTS = st.sampled_from(
    [*'{}[]",:@%$ \n\\“', "buy", "sell", "BTCUSDT", '"action"', '"symbol"', '"qty"', "1", ".", "e9", "k", "on", "null"]
)


@given(st.binary(max_size=60) | st.lists(FRAGMENTS, max_size=25).map(lambda parts: "".join(parts).encode()))
def test_any_body_is_an_order_of_positive_size_or_a_refusal(body):
    with suppress(Refusal):
        assert all(signal.size.amount > 0 for signal in read_alert(body).signals if signal.size)
    with suppress(Refusal):
        assert read_order_line(Side.BUY, body.decode(errors="replace")).size.amount > 0


@pytest.mark.parametrize("form", ["```json\n{}\n```", "```{}```", "// my alert\n{}", "# my alert\n{}"])
@pytest.mark.parametrize("order", [PLAIN, "buy BTCUSDT 0.01"])
def test_fence_or_comment_copied_along_changes_nothing(form, order):
    assert parse_alert(form.format(order)) == parse_alert(PLAIN)


def test_note_keeps_its_joined_emoji_and_survives_a_stray_byte():
    body = PLAIN.replace("}", ', "note": "é 👩\u200d🔧 ?"}').encode().replace(b"?", b"\xeb")
    assert parse_alert(body)["note"] == "é 👩\u200d🔧 ë"
