import json
from decimal import Decimal as D

import pytest

from botsvc.sandbox.exchanges import CoinDcxSim
from tests.sandbox.exchange_clients import coindcx_client, exact, now_ms


@pytest.fixture
async def dcx():
    async with coindcx_client(CoinDcxSim()) as client:
        client.sim.rate_limit_per_second = 1000
        yield client


async def test_batch_leaves_out_what_it_refuses(dcx):
    async def batch(*changes):
        order = {"market": "BTCINR", "ecode": "I", "side": "buy", "order_type": "limit_order", "timestamp": now_ms()}
        orders = [order | {"total_quantity": 0.01, "price_per_unit": 5_300_000} | each for each in changes]
        return await dcx.send("orders/create_multiple", json.dumps({"orders": orders}))

    reply = await batch({"client_order_id": "a"}, {"total_quantity": 5}, {"ecode": "B"}, {"client_order_id": "d"})
    assert [row["client_order_id"] for row in exact(reply)["orders"]] == ["a", "d"]
    assert (await batch({"total_quantity": 5})).json()["message"] == "Insufficient funds"
    assert (await batch({}, {"timestamp": 1})).json()["message"] == "Invalid timestamp"
    assert (await batch(*[{}] * 11)).status_code == 422
    for ecode in "BI":
        assert (await batch({"market": "BTCUSDT", "ecode": ecode, "price_per_unit": 59000})).status_code == 422
    assert (len(dcx.account.orders), dcx.sim.count("batch")) == (2, 6)


async def test_both_transfer_routes_move_free_money_only(dcx):
    async def to_futures(amount, currency="USDT"):
        ends = {"source_wallet_type": "spot", "destination_wallet_type": "futures"}
        return await dcx.call("wallets/transfer", **ends, currency_short_name=currency, amount=amount)

    async def withdraw(amount):
        terms = {"transfer_type": "withdraw", "currency_short_name": "USDT"}
        return await dcx.futures("wallets/transfer", **terms, amount=amount)

    assert (await to_futures(100.5)).json()["status"] == "success"
    assert exact(await withdraw(40))[0]["balance"] == "10060.5"
    assert (dcx.account.free("USDT"), dcx.sim.perps.free(dcx.account)) == (D("9939.5"), D("10060.5"))
    await dcx.place()
    dcx.sim.perps.open_elsewhere(dcx.account, "BTCUSDT", "long", "0.1", cross=True)
    refused = [await to_futures(9900), await withdraw(10000), await to_futures(0.1, "BTC"), await to_futures(-1)]
    assert [each.status_code for each in refused] == [400, 400, 422, 422]
    rows = exact(await dcx.futures("wallets/transactions?page=1&size=10", "GET"))
    assert [(row["transaction_type"], row["amount"]) for row in rows] == [("debit", 40), ("credit", D("100.5"))]


async def test_only_the_master_moves_money_and_only_within_its_family(dcx):
    async def move(source, target, amount=250):
        ends = {"from_account_id": dcx.sim.user_id(source), "to_account_id": dcx.sim.user_id(target)}
        return (
            await dcx.call("wallets/sub_account_transfer", **ends, currency_short_name="USDT", amount=amount)
        ).json()

    master, sub = dcx.account, dcx.sim.open_sub_account(dcx.account)
    assert (await dcx.call("users/info")).json()["coindcx_id"] == dcx.sim.user_id(master)
    assert [(await move(*ends))["code"] for ends in [(sub, master), (master, sub)]] == [404, 200]
    assert (master.free("USDT"), sub.free("USDT")) == (9750, 250)
    assert (await move(sub, master, 251))["code"] == 400
    assert (await move(master, dcx.sim.open_account()))["code"] == 422
    dcx.account = sub
    assert (await move(sub, master))["code"] == 401


async def test_a_loan_comes_back_with_interest(dcx):
    async def lend(amount):
        return await dcx.call("funding/lend", currency_short_name="USDT", amount=amount, duration=10)

    [row], _ = exact(await lend(1000)), await lend(2000)
    assert (row["status"], dcx.account.free("USDT"), (await lend(8000)).status_code) == ("open", 7000, 422)
    early, full = dcx.sim.lending.loans(dcx.account)
    dcx.sim.lending.age(early, 4)
    assert [(await dcx.call("funding/settle", id=row["id"])).status_code for _ in range(2)] == [200, 422]
    dcx.sim.lending.age(full, 30)
    assert [each["status"] for each in exact(await dcx.call("funding/fetch_orders"))] == ["close", "exit"]
    assert dcx.account.free("USDT") == 10000 + 2 + 10
