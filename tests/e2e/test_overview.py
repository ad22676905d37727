import re

from tests.world import trade, until


async def test_balance_shows_each_account_and_one_that_is_down(world, user):
    await world.link("coindcx", "one")
    await world.link("bitdax", "two")
    await trade(user, "/sell BTCUSDT 0.1 @ 70000 on one")
    await user.expect("Placed")
    async with world.exchanges["bitdax"].offline():
        text = (await user.ask("/balance")).text
    assert "one (CoinDCX)\nBTC 0.4 free, 0.1 in use ≈ 30,000.00 USDT\nUSDT 10,000\nINR 500,000 ≈" in text
    assert "two (BitDAX)\n⚠️ BitDAX could not be reached." in text


async def test_price_works_before_any_account_is_linked(world, user):
    text = (await user.ask("/price btc/usdt")).text
    assert "BTCUSDT on CoinDCX\nBid 59,994 · ask 60,006 USDT" in text
    assert "BTCUSDT on BitDAX" in text
    user.tap("BTCUSDT", await user.ask("/price btc"))
    await user.expect("Bid 59,994")


async def test_status_shows_whether_the_stream_is_up(world, user, coindcx):
    sync, *_ = await until(lambda: world.service.runtime.sync_supervisor.of(1))
    await until(lambda: sync.stream.is_up)
    assert "stream connected" in (await user.ask("/status")).text
    coindcx.sim.stream.refusing = True
    await coindcx.sim.stream.disconnect_all()
    await until(lambda: not sync.stream.is_up)
    assert "stream down, polling" in (await user.ask("/status")).text


async def test_every_command_in_the_menu_and_the_help_works_bare(world, user):
    await until(lambda: world.telegram.commands)
    in_help = set(re.findall(r"/([a-z]+)", (await user.ask("/help")).text))
    assert set(world.telegram.commands) - {"help"} <= in_help
    assert len(world.telegram.commands) < 20 < len(in_help)
    for linked in (False, True):
        for command in sorted(in_help):
            reply = await user.ask(f"/{command}")
            assert not re.search("have no command|error in the service", reply.text), command
        if not linked:
            await world.link("coindcx")


async def test_mistyped_command_gets_a_suggestion(world, user):
    assert (await user.ask("/balanse")).text == "I have no command “balanse”. Did you mean /balance?"
