import asyncio

import pytest

from botsvc.throttle import Busy, Limit, Priority, Throttle


async def take(throttle, priority, route=None):
    async with throttle.turn(priority, route, max_wait=0):
        pass


async def test_orders_go_ahead_of_waiting_polls():
    throttle, served = Throttle([Limit(1, 0)]), []

    async def request(priority):
        async with throttle.turn(priority):
            served.append(priority)
            await asyncio.sleep(0)

    await asyncio.gather(*map(request, [Priority.POLL, Priority.POLL, Priority.LOOKUP, Priority.ORDER]))
    assert served == [Priority.POLL, Priority.ORDER, Priority.LOOKUP, Priority.POLL]


async def test_polls_never_use_the_turns_kept_for_orders():
    throttle = Throttle([Limit(2, 600, reserved=1)])
    await take(throttle, Priority.POLL)
    with pytest.raises(Busy):
        await take(throttle, Priority.POLL)
    await take(throttle, Priority.ORDER)
    with pytest.raises(Busy):
        await take(throttle, Priority.ORDER)


async def test_limit_of_one_route_holds_up_no_other_but_a_pause_holds_all():
    throttle = Throttle([Limit(1, 600, route="list")])
    await take(throttle, Priority.POLL, "list")
    with pytest.raises(Busy):
        await take(throttle, Priority.POLL, "list")
    await take(throttle, Priority.POLL, "other")
    throttle.pause(600)
    with pytest.raises(Busy):
        await take(throttle, Priority.ORDER)
