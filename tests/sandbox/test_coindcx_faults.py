"""Faults are shared by all the simulators; these tests reach them through CoinDCX."""

import asyncio
import json

import httpx
import pytest

from botsvc.sandbox.exchanges import CoinDcxSim, Fault
from tests.sandbox.exchange_clients import until


@pytest.mark.parametrize(
    ("fault", "status", "kind", "orders"),
    [
        (Fault.ERROR_BEFORE, 500, "application/json", 0),
        (Fault.ERROR_AFTER, 500, "application/json", 1),
        (Fault.HTML_AFTER, 200, "text/html", 1),
        (Fault.HTML_FORBIDDEN, 403, "text/html", 0),
        (Fault.RATE_LIMIT, 429, "application/json", 0),
        (Fault.NOT_FOUND, 404, "application/json", 0),
    ],
)
async def test_fault_spoils_one_request_for_its_operation(dcx, fault, status, kind, orders):
    dcx.sim.fail("place", fault)
    assert (await dcx.call("users/balances")).status_code == 200
    response = await dcx.place()
    assert (response.status_code, response.headers["Content-Type"].split(";")[0]) == (status, kind)
    assert (len(dcx.account.orders), dcx.sim.rate_limited) == (orders, 0)
    assert "orders" in (await dcx.place()).json()


@pytest.mark.parametrize(("fault", "orders"), [(Fault.DROP_BEFORE, 0), (Fault.DROP_AFTER, 1)])
async def test_dropped_connection_looks_the_same_whether_or_not_the_order_was_placed(dcx, fault, orders):
    dcx.sim.fail("place", fault)
    with pytest.raises(httpx.RemoteProtocolError):
        await dcx.place()
    assert len(dcx.account.orders) == orders


async def test_reply_hangs_after_the_order_is_placed_until_healed(dcx):
    dcx.sim.fail("place", Fault.HANG_AFTER, seconds=60)
    placing = asyncio.create_task(dcx.place())
    await until(lambda: dcx.account.orders)
    assert not placing.done()
    dcx.sim.heal()
    assert (await placing).status_code == 200


async def test_delayed_order_is_placed_after_its_caller_gave_up(dcx):
    dcx.sim.fail("place", Fault.HANG_BEFORE, seconds=0.3)
    dcx.http.timeout = httpx.Timeout(5, read=0.02)
    with pytest.raises(httpx.ReadTimeout):
        await dcx.place()
    assert dcx.account.orders == []
    await until(lambda: dcx.account.orders)


async def test_lasting_fault_spoils_everything_until_healed(dcx):
    dcx.sim.fail("*", Fault.ERROR_BEFORE, times=None)
    assert [(await dcx.place()).status_code, (await dcx.http.get("/exchange/ticker")).status_code] == [500, 500]
    dcx.sim.heal()
    assert (await dcx.place()).status_code == 200


async def test_offline_exchange_refuses_connections_and_returns_on_the_same_ports(dcx):
    settings = dcx.sim.settings
    await dcx.place()
    async with dcx.sim.offline():
        with pytest.raises(httpx.ConnectError):
            await dcx.place()
    assert (await dcx.place()).status_code == 200
    assert (dcx.sim.settings, len(dcx.account.orders)) == (settings, 2)


async def test_requests_are_recorded_by_operation(dcx):
    await dcx.place()
    await dcx.http.get("/exchange/ticker")
    placing, ticker = dcx.sim.requests
    assert (placing.method, placing.path, placing.key) == ("POST", "/exchange/v1/orders/create", dcx.account.key)
    assert json.loads(placing.body)["market"] == "BTCUSDT"
    assert (ticker.operation, ticker.key) == ("ticker", None)
    assert (dcx.sim.count(), dcx.sim.count("place"), dcx.sim.count("cancel")) == (2, 1, 0)


def test_misspelt_operation_is_an_error_not_a_silent_pass():
    with pytest.raises(ValueError, match="unknown operation"):
        CoinDcxSim().fail("create", Fault.DROP_AFTER)
    with pytest.raises(ValueError, match="unknown operation"):
        CoinDcxSim().count("create")
