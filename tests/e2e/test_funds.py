from dataclasses import replace
from decimal import Decimal

import pytest

from botsvc.sandbox.exchanges import Fault
from tests.world import QUICK, count_told, labels, trade, until

POLLING_FUNDS = replace(QUICK, funds_seconds=0.05)


@pytest.fixture
async def coinstore(world):
    await world.start(POLLING_FUNDS)
    return await world.link("coinstore")


async def test_transfer_by_buttons_moves_the_funds_once_and_back(world, user, coindcx):
    user.tap("Transfer", await user.ask("/funds"))
    user.tap("Spot → futures", await user.expect("Which way?"))
    await user.expect("How much?")
    preview = await user.ask("1,000.50 usdt")
    assert "Move 1,000.5 USDT from spot to futures" in preview.text
    assert coindcx.account.totals["USDT"] == 10_000
    for _ in range(2):
        user.tap_data(preview.buttons[0].data, preview)
    await user.expect("Done: move 1,000.5 USDT")
    assert coindcx.account.totals["USDT"] == Decimal("8999.5")
    await trade(user, "/transfer all usdt to spot")
    await user.expect("Done: move 11,000.5 USDT from futures to spot")
    assert coindcx.account.totals["USDT"] == 20_000


@pytest.mark.parametrize(
    ("line", "operation"), [("/transfer 5 usdt to futures", "transfer"), ("/lend 5 usdt 7d", "lend")]
)
async def test_move_with_no_answer_is_called_unknown_and_never_sent_again(world, user, coindcx, line, operation):
    coindcx.sim.fail(operation, Fault.DROP_AFTER)
    await trade(user, line)
    await user.expect("Unknown", "I will not send it again")
    world.query("update jobs set state = 'begun'")
    await world.start()
    await user.expect("Unknown", "The service stopped while it was being sent")
    assert (coindcx.sim.count(operation), coindcx.account.totals["USDT"]) == (1, 9995)


async def test_sub_account_is_named_by_its_link_or_its_id(world, user, coindcx):
    sub = coindcx.sim.open_sub_account(coindcx.account, {"USDT": 0})
    await trade(user, f"/transfer 100 usdt to {coindcx.sim.user_id(sub)}")
    await user.expect("Done: move 100 USDT from main to")
    world.secrets |= {sub.key, sub.secret}
    await world.link("coindcx", "kid", account=sub)
    await trade(user, "/transfer 25% usdt from kid")
    await user.expect("Done: move 25 USDT from kid to main")
    await trade(user, "/transfer 1 usdt to main on kid")
    await user.expect("Not done")
    assert (sub.totals["USDT"], count_told(user, "is refused")) == (75, 0)


async def test_loan_is_made_listed_and_settled(user, coindcx):
    user.tap("7 days", await user.ask("/lend 0.1 btc"))
    user.tap("Confirm", await user.expect("Lend 0.1 BTC for 7 days"))
    await user.expect("Done: lend")
    user.tap("Settle 0.1 BTC", await user.ask("/lend"))
    user.tap("Confirm", await user.expect("Settle the loan of 0.1 BTC"))
    await user.expect("Done: settle")
    assert "0.1 BTC · 0.05% a day · settled" in (await user.ask("/lend")).text


@pytest.mark.parametrize(
    ("exchange", "line", "reason"),
    [
        ("coindcx", "/transfer 100 to futures", "Name the coin"),
        ("coindcx", "/transfer 20000 usdt to futures", "10,000 is free"),
        ("coindcx", "/transfer 1 usdt from spot to spot", "the same wallet"),
        ("coindcx", "/transfer 1 usdt to nobody", "no account named"),
        ("coindcx", "/deposit btc", "None of your accounts has an API that gives deposit addresses"),
        ("bitdax", "/lend on main", "main has no API that lends funds"),
    ],
)
async def test_what_cannot_move_is_refused_by_name(user, linked, line, reason):
    assert reason in (await user.ask(line)).text


async def test_funding_is_listed_and_counts_once_in_profit(world, user):
    await world.start(POLLING_FUNDS)
    coindcx = await world.link("coindcx")
    await trade(user, "/long BTCUSDT 0.1")
    await user.expect("Filled")
    coindcx.sim.perps.charge_funding("BTCUSDT", "0.0005")
    assert "In all: paid 3.00 USDT" in (await user.ask("/funding")).text
    polls = coindcx.sim.count("transactions")
    await until(lambda: coindcx.sim.count("transactions") > polls + 2)
    assert "funding −3.00" in (await user.ask("/pnl")).text


async def test_deposit_address_comes_with_its_memo_and_minimum(user, coinstore):
    shown = await user.ask("/deposit xrp")
    assert "without this memo is lost" in shown.text
    assert "Send at least" in shown.text


async def test_each_new_deposit_is_reported_at_each_step_and_history_is_not(world, user):
    await world.start(POLLING_FUNDS)
    sim, account = world.exchanges["coinstore"], world.open_account("coinstore")
    sim.funding.add_deposit(account, "BTC", "7", "completed").created_at -= 60
    await world.link("coinstore", account=account)
    await until(lambda: world.query("select 1 from tracked"))
    deposit = sim.funding.add_deposit(account, "BTC", "0.25")
    # By a clock that is behind ours, it came before the linking.
    deposit.created_at -= 30
    await user.expect("Deposit pending: 0.25 BTC")
    await world.stop()
    sim.funding.move(deposit, "completed")
    await world.start()
    await user.expect("Deposit done: 0.25 BTC")
    assert "Deposit of 7 BTC" in (await user.ask("/movements")).text
    assert count_told(user, "📥") == 2


async def test_withdrawal_is_reported_with_a_button_that_cancels_it(world, user, coinstore):
    withdrawal = coinstore.sim.funding.add_withdrawal(coinstore.account, "BTC", "0.2", address="<b>thief</b>")
    message = await user.expect("Withdrawal pending: 0.2 BTC", "<b>thief</b>", "secure your exchange account")
    guest = await world.invite(77)
    guest.tap_data(message.buttons[0].data)
    await guest.expect("no exchange account")
    user.tap("Cancel withdrawing", message)
    user.tap("Confirm", await user.expect("Cancel the withdrawal of 0.2 BTC"))
    await user.expect("Withdrawal cancelled: 0.2 BTC")
    assert withdrawal.state == "cancelled"
    assert labels(await user.ask("/movements")) == []


async def test_cobidex_deposits_are_listed_for_the_user_that_is_named(user, cobidex):
    cobidex.sim.users.add_deposit(cobidex.account, "BTC", "1.5")
    assert "Type your UID or email" in (await user.ask("/movements")).text
    assert "Deposit of 1.5 BTC" in (await user.ask(str(cobidex.sim.users.uid(cobidex.account)))).text


async def test_account_that_is_named_like_a_wallet_is_not_guessed_at(world, user):
    await world.link("coindcx", "futures")
    assert "could be a wallet or your account" in (await user.ask("/transfer 5 usdt to futures")).text
    assert "from spot to futures" in (await user.ask("/transfer 5 usdt to futures wallet")).text
