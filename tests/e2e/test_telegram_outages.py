"""Failures of Telegram that look like the refusal of one message lose none."""

# ruff: noqa: F811

import pytest
from aiohttp import web

from botsvc.sandbox.telegram import TelegramFault
from botsvc.sandbox.telegram.faults import PlannedFault
from tests.e2e.health_helpers import WATCHFUL, hold_stop, more, read_only
from tests.e2e.test_refused_messages import notify  # noqa: F401
from tests.world import count_told


@pytest.fixture
def failed_calls(monkeypatch):
    """The calls that have been failed. A server error is a front end's page that is not UTF-8."""
    calls, strike = [], PlannedFault.strike

    def answer(planned, request):
        calls.append(planned.method)
        response = strike(planned, request)
        page = web.Response(status=502, body="Passerelle défaillante".encode("latin-1"), content_type="text/html")
        return page if planned.fault is TelegramFault.SERVER_ERROR else response

    monkeypatch.setattr(PlannedFault, "strike", answer)
    return calls


@pytest.mark.parametrize("fault", [TelegramFault.SERVER_ERROR, TelegramFault.BAD_REQUEST])
async def test_notifications_outlast_a_time_in_which_every_message_fails(world, user, notify, failed_calls, fault):
    # A whole number of rounds: one merged message, and then three forms of each.
    world.telegram.fail("sendMessage", fault, times=14)
    await notify("first", "last")
    await world.settle()
    assert (count_told(user, "first"), count_told(user, "last"), len(failed_calls)) == (1, 1, 14)


async def test_page_that_is_not_utf8_ends_neither_the_start_nor_the_polling(idle_world, user, failed_calls):
    for method in ("getMe", "getUpdates"):
        idle_world.telegram.fail(method, TelegramFault.SERVER_ERROR, times=2)
    await idle_world.start()
    assert "Welcome" in (await user.ask("/start")).text
    assert failed_calls.count("getupdates") == 2


async def test_direct_message_that_is_refused_holds_up_no_later_one(idle_world, user, failed_calls):
    world = idle_world
    await world.start(WATCHFUL)
    linked = await hold_stop(world, user)
    world.telegram.fail("sendMessage", TelegramFault.BAD_REQUEST, times=None, containing="The bot cannot trade")
    with read_only(world):
        await more(failed_calls, 2)
        linked.sim.set_price("BTCUSDT", 54000)
        await user.expect("was reached", "cannot fire")
    await user.expect("works again")
