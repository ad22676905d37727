"""The real `botsvc` command, in a process of its own."""

import re
import signal

import pytest

from botsvc.sandbox.exchanges import Fault
from tests.processes import output_until, serve_in_its_place
from tests.world import count_told, until


@pytest.mark.slow
async def test_kill_while_sending_doubles_no_order_and_loses_no_alert(world, user, botsvc):
    accounts = [await world.link("coindcx", "one"), await world.link("bitdax", "two")]
    url = await world.hook("both one two")
    process = await serve_in_its_place(world, botsvc)
    for linked in accounts:
        linked.sim.fail("place", Fault.HANG_AFTER)
    for quantity in ("0.001", "0.002", "0.003"):
        assert (await world.fire(url, quantity=quantity)).status_code == 200
    await until(lambda: all(linked.orders for linked in accounts))
    process.kill()
    world.log.write((await process.communicate())[0].decode())

    await world.start()
    await until(lambda: world.query("select count(*) from orders where state = 'filled'") == [(6,)], "six fills", 30)
    for linked in accounts:
        await world.settle(linked)
        assert [str(order.filled) for order in linked.orders] == ["0.001", "0.002", "0.003"]
    assert count_told(user, "Filled") >= 6
    assert world.query("select distinct origin from orders") == [("alert",)]


@pytest.mark.parametrize(
    ("mode", "queued", "told"),
    [
        ("polling", ["/connect coindcx again {0.key} {0.secret}", "hunter"], [", /connect, a tap or an", "delete it"]),
        ("webhook", [], ["/buy."]),
    ],
)
@pytest.mark.slow
async def test_commands_that_a_kill_cuts_off_are_named_after_it(world, user, coindcx, botsvc, mode, queued, told):
    world.configure(TELEGRAM_MODE=mode, PUBLIC_URL=world.url)
    process = await serve_in_its_place(world, botsvc)
    await user.ask("/help")
    await until(lambda: not world.query("select 1 from unanswered_updates"))
    coindcx.sim.fail("balances", Fault.HANG_BEFORE, times=None)
    user.say("/buy BTCUSDT 50%")
    # These wait behind it, and their handlers have not begun.
    for line in queued:
        user.say(line.format(coindcx.account))
    await until(lambda: len(world.query("select 1 from unanswered_updates")) == 1 + len(queued))
    process.kill()
    world.log.write((await process.communicate())[0].decode())

    coindcx.sim.heal()
    await world.start()
    await user.expect("I was interrupted", "finished: /buy", *told)
    await world.start()
    await world.settle()
    assert (count_told(user, "I was interrupted"), coindcx.orders) == (1, [])
    assert b"hunter" not in world.database.contents()


async def test_sigterm_finishes_the_order_in_flight_reports_it_and_exits_0(world, user, coindcx, botsvc):
    url = await world.hook()
    process = await serve_in_its_place(world, botsvc)
    coindcx.sim.stream.silent = True
    coindcx.sim.fail("place", Fault.HANG_BEFORE)
    await world.fire(url, limit_price="50000")
    await until(lambda: coindcx.sim.count("place"))
    process.terminate()
    await output_until(process, "stopping")
    process.send_signal(signal.SIGINT)
    coindcx.sim.heal()
    world.log.write((await process.communicate())[0].decode())
    assert process.returncode == 0
    assert world.query("select state from orders") == [("open",)]
    assert count_told(user, "Placed") == 1


@pytest.mark.slow
async def test_demo_plays_its_tour_then_serves_a_chat_that_works(idle_world, botsvc):
    process = await botsvc("demo", environment={"BOTSVC_TELEGRAM_TOKEN": "never read"})
    found = await output_until(process, r"open (http://\S+)")
    assert found.string.startswith("This is a simulation.")
    assert found.string.count("holds exactly one order") == 2

    await idle_world.http.post(f"{found[1]}/say", json={"text": "/balance dax"})
    chat = {"version": None, "messages": []}
    while not any("ETH 0.0499" in message.get("text", "") for message in chat["messages"]):
        chat = (await idle_world.http.get(f"{found[1]}/chat", params={"seen": chat["version"]})).json()
    for label in chat["actions"]:
        assert (await idle_world.http.post(f"{found[1]}/action", json={"label": label})).json()["toast"]
    process.terminate()
    assert b"Traceback" not in (await process.communicate())[0]
    assert process.returncode == 0


async def test_light_commands_do_not_load_aiogram(botsvc, tmp_path):
    (tmp_path / "alert").write_text("buy BTCUSDT 0.01")
    process = await botsvc("parse-alert", "alert", environment={"PYTHONPROFILEIMPORTTIME": "1"})
    output = (await process.communicate())[0].decode()
    assert '"symbol": "BTCUSDT"' in output
    assert " click\n" in output
    assert not re.search(r"aiogram|sqlalchemy|aiohttp", output)


@pytest.mark.slow
async def test_sighup_is_a_clean_stop_that_warns_of_the_stops_left_unwatched(world, user, coindcx, botsvc):
    await world.fire(await world.hook(), stop_loss="58000")
    await until(lambda: world.query("select 1 from held_stops"))
    process = await serve_in_its_place(world, botsvc)
    process.send_signal(signal.SIGHUP)
    world.log.write((await process.communicate())[0].decode())
    assert process.returncode == 0
    # One is from the service that this process replaced.
    assert count_told(user, "The bot is shutting down") == 2
