"""Mistyped commands, and what a new user types in place of the documented form."""

import pytest

from handlers.telegram.views.usage import USAGE
from handlers.telegram.views.welcome import COMMANDS
from tests.world import labels, trade


@pytest.mark.parametrize(("command", "way_out"), [("/hook new", "cancel"), ("/connect coindcx", "Never mind.")])
async def test_question_can_be_left(world, user, coindcx, command, way_out):
    await user.ask(command)
    assert (await user.ask(way_out)).text == "I have dropped that question, and changed nothing."
    assert "I take commands" in (await user.ask("trend")).text
    assert world.query("select * from hooks") == []


async def test_pause_or_panic_without_its_slash_is_not_taken_for_an_answer(world, user, coindcx):
    await user.ask("/buy")
    assert "Answer again, or type cancel." in (await user.ask("nosuch")).text
    assert "Paused" in (await user.ask("pause")).text
    await user.ask("/hook new")
    assert labels(await user.ask("panic")) == ["✅ Confirm panic", "Dismiss"]
    await user.ask("/hook new")
    assert "Hook long trades" in (await user.ask("long")).text


async def test_unknown_command_leads_to_the_one_meant_with_its_arguments(user, coindcx):
    user.tap("/buy BTCUSDT 0.01", await user.ask("/by BTCUSDT 0.01"))
    await user.expect("Buy 0.01 BTC at market")
    for typed, offered in {
        "/stop": ["/pause", "/sl", "/stops"],
        "/menu": ["/help"],
        "/bal": ["/balance"],
        "/conect k3y9x7q2": ["/connect"],
        "/xyzzy": [],
    }.items():
        assert labels(await user.ask(typed)) == offered


async def test_help_explains_one_command(user, coindcx):
    assert USAGE.keys() >= COMMANDS
    assert (await user.ask("/help /SL")).text.startswith("/sl\nSets a position's stop-loss.\n/sl BTCUSDT 58000")
    assert "Did you mean /long?" in (await user.ask("/help lnog")).text


async def test_examples_in_the_help_lead_to_a_preview(user, coindcx):
    coindcx.open_elsewhere(leverage=2)
    for command in ("buy", "sell", "long", "close", "sl", "tp", "trail", "margin", "transfer", "lend"):
        for arguments in USAGE[command][1]:
            assert "until you confirm" in (await user.ask(f"/{command} {arguments}")).text


async def test_hook_takes_its_action_before_or_after_its_name(world, user, coindcx):
    await world.hook("trend")
    assert "is paused" in (await user.ask("/hook pause trend")).text
    assert "Your hooks" in (await user.ask("/hook list")).text
    user.tap("resume", await user.ask("/hook trend resme"))
    await user.expect("Hook trend trades on main", "It takes messages")
    assert "a new URL?" in (await user.ask("/hook trend url")).text
    asking = await user.ask("/hook delete trend")
    assert world.query("select name from hooks") == [("trend",)]
    user.tap("Confirm", asking)
    await user.expect("Deleted hook trend")


async def test_hook_named_like_an_action_keeps_its_name(world, user, coindcx):
    await world.hook("test")
    assert "Settings of hook test" in (await user.ask("/hook test settings")).text


async def test_signals_of_a_mistyped_hook_are_not_said_to_be_none(world, user, coindcx):
    await world.hook("trend")
    user.tap("trend", await user.ask("/signals trnd"))
    await user.expect("None of the latest alerts came to hook trend")


async def test_naming_one_hook_pauses_everything_and_resumes_nothing(user, coindcx):
    assert "every account and hook" in (await user.ask("/pause trend")).text
    asking = await user.ask("/resume trend")
    assert "Entries are paused" in (await user.ask("/status")).text
    user.tap("Resume everything", asking)
    await user.expect("Resumed")


async def test_lists_take_an_accounts_name_without_on(world, user, coindcx):
    await world.link("bitdax", "two")
    await trade(user, "/buy BTCUSDT 0.01 on main")
    await user.expect("Filled")
    await trade(user, "/buy BTCUSDT 0.02 @ 50000 on main")
    await user.expect("Placed", "0.02")
    for command, shown in {
        "orders": "0.02 BTC",
        "history": "0.01 BTC",
        "export": "1 fill",
        "pnl": "fees −0.60",
    }.items():
        assert shown in (await user.ask(f"/{command} Main")).text
        assert shown not in (await user.ask(f"/{command} two")).text
    assert "no price alerts" in (await user.ask("/watch list")).text


async def test_nothing_is_asked_that_no_account_could_do(world, user):
    assert labels(await user.ask("/transfer")) == ["Link an account"]
    await world.link("bitdax")
    assert "None of your accounts" in (await user.ask("/deposit")).text


async def test_account_that_is_asked_for_can_be_typed(world, user, coindcx):
    await world.link("bitdax", "two")
    await user.ask("/buy BTCUSDT")
    assert "On which account" in (await user.ask("0.01")).text
    assert "no account named “tow”" in (await user.ask("tow")).text
    assert "Buy 0.01 BTC at market\nAccount: two (BitDAX)" in (await user.ask("two")).text


async def test_coin_named_without_its_market_is_offered_and_not_guessed(user, coindcx):
    assert "BTCUSDT" in " ".join(labels(await user.ask("/buy bitcoin 0.01")))
    coindcx.open_elsewhere(symbol="ETHUSDT", quantity="1")
    answer = await user.ask("/close eth")
    assert "ETHUSDT" in answer.text + " ".join(labels(answer))
    assert (coindcx.orders, coindcx.sizes) == ([], ["1"])
