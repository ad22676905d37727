import pytest

from tests.sandbox.coinstore_client import coinstore_client


async def test_signature_covers_the_query_as_sent_and_then_the_body():
    async with coinstore_client() as store:
        assert store.sim.settings["COINSTORE_API_URL"].endswith("/api")
        parts = {"query": "b=1%202&a=2", "body": "{ }"}
        assert (await store.send("POST", "/spot/accountList", **parts)).json()["code"] == 0
        for wrong in ("{ }", "a=2&b=1%202{ }", "b=1 2&a=2{ }"):
            assert (await store.send("POST", "/spot/accountList", **parts, signed=wrong)).json()["code"] == 1401
        assert (await store.send("POST", "/spot/accountList")).json()["code"] == "400"


@pytest.mark.parametrize(("style", "status"), [("notes", 200), ("reference", 401)])
async def test_stale_time_and_revoked_key_are_refused(style, status):
    async with coinstore_client(style) as store:
        store.sim.clock_offset_seconds = 60
        stale = await store.send("POST", "/spot/accountList", body="{}")
        store.sim.clock_offset_seconds = 0
        store.sim.revoke(store.account)
        revoked = await store.send("POST", "/spot/accountList", body="{}")
    assert [(each.status_code, each.json()["code"]) for each in (stale, revoked)] == [(status, 1401), (status, 401)]
