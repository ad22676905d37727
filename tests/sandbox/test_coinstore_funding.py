from decimal import Decimal

import pytest

from tests.sandbox.coinstore_client import CoinstoreClient

ASSET = "/fi/v3/asset"


async def test_address_is_asked_for_by_the_code_on_its_chain(store):
    chain = (await store.get("/fi/v1/common/currency", currencyCode="USDT"))["data"]["chainDataList"][1]
    reply = await store.post(f"{ASSET}/deposit/do", currencyCode=chain["currencyCode"], chain=chain["chainName"])
    assert (reply["code"], reply["data"]["tag"], reply["data"]["depositMin"]) == ("0", "", Decimal(chain["depositMin"]))
    for code, name in (("USDT", "TRX"), ("LUNA", "LUNA")):
        assert (await store.post(f"{ASSET}/deposit/do", currencyCode=code, chain=name))["code"] == "400"


async def test_shared_address_distinguishes_accounts_by_memo(store):
    mine, theirs = [
        (await client.post(f"{ASSET}/deposit/do", currencyCode="XRP", chain="XRP"))["data"]
        for client in (store, CoinstoreClient(store.sim, store.http))
    ]
    assert mine["address"] == theirs["address"]
    assert mine["tag"] != theirs["tag"]


async def test_deposit_is_credited_once_complete_and_its_history_is_filtered(store):
    async def listed(**fields):
        rows = (await store.post(f"{ASSET}/deposit/record/list", currencyCode="USDT", **fields))["data"]["depositList"]
        return [(row["amount"], row["status"]) for row in rows]

    funding = store.sim.funding
    first, second = (funding.add_deposit(store.account, "USDT", amount, chain="TRX") for amount in (25, 40))
    funding.add_deposit(store.account, "BTC", 1)
    funding.add_deposit(store.sim.open_account(), "USDT", 9)
    first.created_at = 86400 + 3600
    funding.move(second, "completed")
    assert store.account.free("USDT") == 10_040
    assert await listed(fromId="", limit="10") == [("25", 0), ("40", 1)]
    assert await listed(limit=1) == await listed(endDate="1970-01-02") == [("25", 0)]
    assert await listed(fromId=second.id) == await listed(startDate="1970-01-02 01:00:01") == [("40", 1)]
    assert (await store.post(f"{ASSET}/deposit/record/list"))["code"] == "400"
    with pytest.raises(ValueError, match="cannot be paying"):
        funding.move(first, "paying")


async def test_withdrawal_can_be_cancelled_only_by_its_owner_and_before_review(store):
    waiting, paid = (store.sim.funding.add_withdrawal(store.account, "USDT", 100, chain="TRX") for _ in range(2))
    store.sim.funding.move(paid, "completed")
    assert store.account.free("USDT") == 9798
    other = CoinstoreClient(store.sim, store.http)
    attempts = [(other, waiting), (store, paid), (store, waiting), (store, waiting)]
    codes = [(await client.post(f"{ASSET}/cancelWithdraw", withdrawId=each.id))["code"] for client, each in attempts]
    assert (codes, store.account.free("USDT")) == (["400", "400", "0", "400"], 9899)
    rows = (await store.post(f"{ASSET}/withdraw/record/list", currencyCode=""))["data"]["withdrawList"]
    assert [(row["status"], row["fee"], bool(row["txId"])) for row in rows] == [(6, "1", False), (5, "1", True)]
