"""The heartbeat and systemd's watchdog: both go on while the service works, and each stops for what it should."""

import asyncio
import os
import socket
import sys
import tempfile
from contextlib import AsyncExitStack, suppress
from dataclasses import replace

import pytest
from aiohttp import web

from botsvc.errors import StartupError
from botsvc.sandbox.exchanges import Fault
from botsvc.sandbox.loopback import serve_on_loopback
from botsvc.services.exits.attempts import ExitAttempts
from botsvc.services.exits.stop_monitor import StopMonitor
from botsvc.services.maintenance.heartbeat import Heartbeat
from botsvc.services.maintenance.systemd import SystemdNotifier
from botsvc.services.risk.position_monitor import PositionMonitor
from botsvc.storage.repositories import trades
from handlers.doctor.all_checks import run_checks
from tests.e2e.health_helpers import (
    METRICS_TOKEN,
    WATCHFUL,
    away,
    count_calls,
    fail,
    hang,
    hold_stop,
    metrics,
    more,
    read_only,
)
from tests.world import until

PATH = "/api/push/k3Yq7?status=up&msg=OK&ping="
PING = "WATCHDOG=1"


class Monitor:
    """An outside monitor, which records each request and answers with `reply`."""

    def __init__(self):
        self.requests = []
        self.reply = self.ok

    async def ok(self, _):
        return web.Response(text="OK")

    async def handle(self, request):
        self.requests.append((request.method, request.path_qs))
        return await self.reply(request)


@pytest.fixture
async def monitor(idle_world):
    monitor, app = Monitor(), web.Application()
    app.router.add_route("*", "/{path:.*}", monitor.handle)
    async with serve_on_loopback(app) as url:
        monitor.url = url + PATH
        # Too short for the log's redaction, so it is absent only if nothing logs the URL.
        idle_world.secrets.add("k3Yq7")
        yield monitor
        await idle_world.stop()


@pytest.fixture
def attempts(monkeypatch):
    return count_calls(monkeypatch, Heartbeat, "_beat")


@pytest.fixture
async def systemd(monkeypatch, request):
    """The datagrams that arrive at NOTIFY_SOCKET."""
    received = []
    # Not pytest's folder, whose path can be too long for a socket.
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        address = getattr(request, "param", "") + f"{folder}/notify"
        listener.bind(address.replace("@", "\0"))
        asyncio.get_running_loop().add_reader(listener, lambda: received.append(listener.recv(100).decode()))
        monkeypatch.setenv("NOTIFY_SOCKET", address)
        monkeypatch.setenv("WATCHDOG_USEC", "100000")
        monkeypatch.setenv("WATCHDOG_PID", str(os.getpid()))
        yield received
        asyncio.get_running_loop().remove_reader(listener)


@pytest.fixture
async def world(idle_world, monitor, attempts, systemd):
    timings = replace(WATCHFUL, lease_seconds=4)
    await idle_world.start(timings, HEARTBEAT_URL=monitor.url, METRICS_TOKEN=METRICS_TOKEN)
    await until(lambda: monitor.requests and PING in systemd)
    return idle_world


async def is_silent(items, attempts):
    """Return whether a list stays as it is while the heartbeat is considered many times."""
    await more(attempts, 3)
    before = len(items)
    await more(attempts, 20)
    return len(items) == before


async def failure_is(world, *parts):
    heartbeat = world.service.runtime.health.heartbeat
    await until(lambda: all(part in (heartbeat.failure or "") for part in parts), f"a failure with {parts}")


async def test_first_heartbeat_comes_at_the_start_with_the_url_as_given_and_no_proxy(idle_world, monitor):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        proxy = f"http://127.0.0.1:{closed.getsockname()[1]}"
        await idle_world.start(HEARTBEAT_URL=monitor.url, PROXY_URL=proxy)
        await until(lambda: monitor.requests)
    assert monitor.requests == [("GET", PATH)]


async def test_start_that_fails_on_its_token_does_not_look_alive(idle_world, monitor, systemd, attempts):
    with pytest.raises(StartupError, match="Telegram refuses"):
        await idle_world.start(HEARTBEAT_URL=monitor.url, TELEGRAM_TOKEN="1:revoked")
    assert (len(attempts), monitor.requests, list(systemd)) == (0, [], [])


async def test_idle_loops_are_not_stuck(world, monitor, systemd):
    # Longer than a step may take, with nothing for the loops to do.
    await more(monitor.requests, int(WATCHFUL.stuck_seconds / WATCHFUL.heartbeat_seconds) + 3)
    await more(systemd)
    assert world.service.runtime.readiness.stalls() == []


@pytest.mark.parametrize(("database_kind", "outage"), [("sqlite", read_only), ("postgres", away)])
async def test_database_outage_stops_the_heartbeat_but_not_the_watchdog(
    world, user, monitor, attempts, systemd, outage
):
    linked = await hold_stop(world, user)
    with outage(world):
        linked.sim.set_price("BTCUSDT", 54000)
        await failure_is(world, "database")
        if outage is read_only:
            await until(world.service.runtime.readiness.stalls, "the stop monitor to keep failing")
        assert await is_silent(monitor.requests, attempts)
        await more(systemd)
    await more(monitor.requests)


@pytest.mark.slow
@pytest.mark.parametrize("database_kind", ["sqlite"])
async def test_exit_that_waits_for_the_database_is_no_reason_for_a_restart(world, user, systemd):
    linked = await hold_stop(world, user)
    linked.sim.fail("place", Fault.HANG_BEFORE)
    linked.sim.set_price("BTCUSDT", 54000)
    await until(lambda: linked.sim.count("place") == 2)
    with read_only(world):
        await failure_is(world, "database")
        linked.sim.heal()
        stalls = world.service.runtime.readiness.stalls
        await until(lambda: any("is stuck" in each.reason for each in stalls()))
        await more(systemd)


async def test_replica_without_its_lease_sends_no_heartbeat(world, monitor, attempts, monkeypatch):
    monkeypatch.setattr(type(world.service.runtime.context.shards), "holds_lease", False)
    await failure_is(world, "This replica")
    assert await is_silent(monitor.requests, attempts)


@pytest.mark.parametrize("worker", ["liquidation guard", "exit controller", "stop monitor"])
async def test_loop_that_has_died_stops_both(world, user, monitor, attempts, systemd, worker):
    runtime = world.service.runtime
    controller, stop_monitor = runtime.exit_workers
    tasks = {"liquidation guard": runtime.guard._tasks, "exit controller": controller._loader}
    next(iter(tasks.get(worker, stop_monitor._tasks)._running)).cancel()
    await failure_is(world, f"The {worker} has stopped.")
    assert await is_silent(monitor.requests, attempts)
    assert await is_silent(systemd, attempts)
    assert (await metrics(world))["loops_stalled"] == 1
    assert f"The {worker} has stopped. Some stops may not fire" in (await user.ask("/status")).text


@pytest.mark.parametrize(
    ("owner", "name", "broken", "reason", "restarts"),
    [
        (StopMonitor, "_judge", hang, "stop monitor is stuck", True),
        (StopMonitor, "_judge", fail, "stop monitor keeps failing", True),
        (PositionMonitor, "check", fail, "guard keeps failing", True),
        (ExitAttempts, "attempt", fail, "exit controller keeps failing", False),
        pytest.param(trades, "accounts_with_exits", fail, "controller keeps failing", True, marks=pytest.mark.slow),
        pytest.param(ExitAttempts, "attempt", hang, "exit controller is stuck", True, marks=pytest.mark.slow),
    ],
)
async def test_loop_that_hangs_or_keeps_failing_stops_the_heartbeat(
    world, user, monitor, attempts, systemd, monkeypatch, owner, name, broken, reason, restarts
):
    world.errors_expected = True
    linked = await hold_stop(world, user)
    with monkeypatch.context() as patch:
        patch.setattr(owner, name, broken)
        if owner in (StopMonitor, ExitAttempts):
            linked.sim.set_price("BTCUSDT", 54000)
        await failure_is(world, reason)
        assert await is_silent(monitor.requests, attempts)
        if restarts:
            assert await is_silent(systemd, attempts)
        else:
            await more(systemd)
    if broken is fail:
        await more(monitor.requests)
        await more(systemd)
    else:
        # A stop would wait for an exit that hangs.
        for task in world.service.runtime.exit_workers[0]._tasks._running:
            task.cancel()


@pytest.mark.parametrize("trouble", ["exchange down", "key refused"])
async def test_trouble_at_an_exchange_stops_neither(world, user, monitor, systemd, trouble):
    linked = await hold_stop(world, user)
    linked.sim.fail("place", Fault.RATE_LIMIT, times=None)
    linked.sim.set_price("BTCUSDT", 54000)
    await until(lambda: linked.sim.count("place") > 1)
    async with AsyncExitStack() as stack:
        if trouble == "key refused":
            linked.sim.revoke(linked.account)
        else:
            await stack.enter_async_context(linked.sim.offline())
        await user.expect("NOT happened")
        # Longer than a loop may keep failing.
        await more(monitor.requests, 15)
        await more(systemd)
    assert "keeps failing" not in world.log.getvalue()


async def test_failed_fetch_is_retried_logged_once_and_shown_to_admins_only(world, user, monitor):
    async def not_found(_):
        return web.Response(status=404)

    guest = await world.invite(71)
    monitor.reply = not_found
    await more(monitor.requests, 5)
    assert "heartbeat is not being sent. The heartbeat URL answers HTTP 404" in (await user.ask("/status")).text
    assert "heartbeat" not in (await guest.ask("/status")).text
    assert world.log.getvalue().count("answers HTTP 404") == 1
    monitor.reply = monitor.ok
    await until(lambda: world.service.runtime.health.heartbeat.failure is None)
    assert "heartbeat" not in (await user.ask("/status")).text


async def test_endless_reply_is_not_read_and_a_silent_or_dropped_one_is_a_failure(idle_world, monitor, attempts):
    async def endless(request):
        response = web.StreamResponse()
        await response.prepare(request)
        with suppress(ConnectionError):
            while True:
                await response.write(bytes(65536))
                await asyncio.sleep(0.01)
        return response

    async def dropped(request):
        request.transport.abort()
        return web.Response()

    monitor.reply = endless
    await idle_world.start(replace(WATCHFUL, request_timeout_seconds=0.5), HEARTBEAT_URL=monitor.url)
    await until(lambda: attempts and idle_world.service.runtime.health.heartbeat.failure is None)
    monitor.reply = hang
    await failure_is(idle_world, "does not answer in time")
    monitor.reply = dropped
    await failure_is(idle_world, "cannot be reached")


async def test_status_and_doctor_recommend_a_heartbeat_once_a_stop_is_held(idle_world, user, monitor, tmp_path):
    async def finding(**settings):
        return (await run_checks(idle_world.environment | settings, tmp_path / ".env", idle_world.now, 15))["Heartbeat"]

    await idle_world.start()
    guest = await idle_world.invite(71)
    assert "HEARTBEAT_URL" not in (await user.ask("/status")).text
    assert (await finding()).level == "ok"
    await hold_stop(idle_world, guest)
    assert "Set BOTSVC_HEARTBEAT_URL" in (await user.ask("/status")).text
    assert "HEARTBEAT_URL" not in (await guest.ask("/status")).text
    unset = await finding()
    assert (unset.level, "holds 1 stop" in unset.text, "BOTSVC_HEARTBEAT_URL" in unset.fix) == ("warning", True, True)
    assert ((await finding(BOTSVC_HEARTBEAT_URL=monitor.url)).level, monitor.requests) == ("ok", [])


async def test_systemd_hears_ready_first_and_pings_go_on_while_a_stop_finishes_an_order(world, systemd):
    assert systemd[0] == "READY=1"
    linked = await world.link("coindcx")
    linked.sim.fail("place", Fault.HANG_BEFORE)
    await world.fire(await world.hook())
    await until(lambda: linked.sim.count("place"))
    stopping = asyncio.create_task(world.stop())
    await until(lambda: "STOPPING=1" in systemd and world.service.runtime.readiness.stalls(), "the loops to end")
    await more(systemd)
    assert (set(systemd[systemd.index("STOPPING=1") + 1 :]), stopping.done()) == ({PING}, False)
    linked.sim.heal()
    await stopping


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has abstract sockets")
@pytest.mark.parametrize("systemd", ["@"], indirect=True)
@pytest.mark.parametrize(
    ("variables", "pings"),
    [
        ({"WATCHDOG_PID": ""}, True),
        ({"WATCHDOG_PID": str(os.getpid() + 1)}, False),
        ({"WATCHDOG_USEC": "0"}, False),
        ({"WATCHDOG_USEC": "soon"}, False),
    ],
)
async def test_abstract_socket_works_and_only_this_process_s_watchdog_is_pinged(systemd, variables, pings):
    notifier = SystemdNotifier(lambda: None)
    async with notifier.notifying(os.environ | variables):
        await until(lambda: systemd)
    await notifier.close()
    await until(lambda: "STOPPING=1" in systemd)
    assert (systemd[0], PING in systemd) == ("READY=1", pings)


async def test_missing_notify_socket_is_logged_and_stops_nothing(idle_world, user, monkeypatch, tmp_path):
    monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "gone"))
    monkeypatch.setenv("WATCHDOG_USEC", "1000")
    await idle_world.start()
    assert "Trading is on" in (await user.ask("/status")).text
    assert idle_world.log.getvalue().count("systemd could not be notified") == 1
