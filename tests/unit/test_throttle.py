import asyncio

import pytest

from botsvc.common.throttle import Priority, RateLimit, Throttle, ThrottleTimeout
from botsvc.common.timings import Replicas


async def take(throttle, priority, route=None, caller=None):
    async with throttle.turn(priority, route, max_wait=0, caller=caller):
        pass


async def test_orders_go_ahead_of_waiting_polls():
    throttle, served = Throttle([RateLimit(1, 0)]), []

    async def request(priority):
        async with throttle.turn(priority):
            served.append(priority)
            await asyncio.sleep(0)

    await asyncio.gather(*map(request, [Priority.POLL, Priority.POLL, Priority.LOOKUP, Priority.ORDER]))
    assert served == [Priority.POLL, Priority.ORDER, Priority.LOOKUP, Priority.POLL]


async def test_polls_never_use_the_turns_kept_for_orders():
    throttle = Throttle([RateLimit(2, 600, reserved=1)])
    await take(throttle, Priority.POLL)
    with pytest.raises(ThrottleTimeout):
        await take(throttle, Priority.POLL)
    await take(throttle, Priority.ORDER)
    with pytest.raises(ThrottleTimeout):
        await take(throttle, Priority.ORDER)


async def test_limit_of_one_route_holds_up_no_other_but_a_pause_holds_all():
    throttle = Throttle([RateLimit(1, 600, route="list")])
    await take(throttle, Priority.POLL, "list")
    with pytest.raises(ThrottleTimeout):
        await take(throttle, Priority.POLL, "list")
    await take(throttle, Priority.POLL, "other")
    throttle.pause(600)
    with pytest.raises(ThrottleTimeout):
        await take(throttle, Priority.ORDER)


async def test_look_ups_leave_the_last_turns_to_orders():
    throttle = Throttle([RateLimit(3, 600, reserved=2, for_orders=1)])
    for priority in (Priority.POLL, Priority.LOOKUP, Priority.ORDER):
        await take(throttle, priority)
        with pytest.raises(ThrottleTimeout):
            await take(throttle, priority)


async def test_callers_take_turns_however_many_requests_one_has_waiting():
    throttle, served = Throttle([RateLimit(1, 0)]), []

    async def request(caller):
        async with throttle.turn(Priority.LOOKUP, caller=caller):
            served.append(caller)
            await asyncio.sleep(0)

    await asyncio.gather(*map(request, "aaaaabbc"))
    assert "".join(served) == "aabcabaa"


async def test_caller_has_its_own_share_of_the_routes_that_a_limit_names():
    throttle = Throttle([RateLimit(3, 600), RateLimit(1, 600, route=("place", "cancel"), per_caller=True)])
    await take(throttle, Priority.ORDER, "place", "a")
    await take(throttle, Priority.ORDER, "place", "b")
    with pytest.raises(ThrottleTimeout):
        await take(throttle, Priority.ORDER, "cancel", "a")
    await take(throttle, Priority.ORDER, "list", "a")
    with pytest.raises(ThrottleTimeout):
        await take(throttle, Priority.ORDER, "place", "c")


async def test_replicas_split_a_shared_limit():
    throttle = Throttle([RateLimit(6, 60)], replicas=Replicas(3))
    for _ in range(2):
        async with throttle.turn(Priority.ORDER, max_wait=0):
            pass
    with pytest.raises(ThrottleTimeout):
        async with throttle.turn(Priority.ORDER, max_wait=0):
            pass
