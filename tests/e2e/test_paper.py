from tests.e2e.test_portfolio import net
from tests.world import trade


async def test_paper_account_trades_survives_a_restart_and_is_always_called_paper(world, user):
    market = world.exchanges["coindcx"]
    assert "Its money is not real" in (await user.ask("/connect paper play")).text
    await trade(user, "/buy BTCUSDT 0.01 @ 59000")
    await user.expect("Placed")
    await world.fire(await world.hook(), "long ETHUSDT 0.3 10x tp 20%")
    await user.expect("Held by me")
    await world.start()
    market.set_price("BTCUSDT", 58900)
    await user.expect("Filled: bought 0.01 BTC at 59,000")
    for command in ("positions", "balance", "status", "history", "export", "signals", "stops", "limits", "leverage"):
        await user.ask(f"/{command}")
    market.set_price("ETHUSDT", 2330)
    await user.expect("of the way to liquidation")
    market.set_price("ETHUSDT", 2200)
    await user.expect("Liquidated: long 0.3 ETH")
    assert -80 < await net(user) < -70
    await trade(user, "/transfer 100 usdt to futures")
    await user.expect("Done")
    await user.ask("/use play")
    assert [message.text for message in user.received if "paper" not in message.text.lower()] == []
    assert [request.operation for request in market.requests if request.key] == []
    assert not any(message.deleted for message in user.messages)


async def test_paper_money_is_never_added_to_real_money_and_goes_with_its_account(world, user, bitdax):
    await user.ask("/connect paper")
    await trade(user, "/buy BTCUSDT 0.1 on paper")
    await user.expect("Filled")
    text = (await user.ask("/balance")).text
    assert "Total: 40,000.00 USDT" in text
    assert "Paper total: 25,5" in text
    assert (await net(user), await net(user, "paper") < 0) == (0, True)
    user.tap("Confirm", await user.ask("/disconnect paper"))
    await user.expect("Disconnected paper")
    assert world.query("select * from paper_books") == []
