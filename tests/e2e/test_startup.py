import stat
import subprocess
import sys

import httpx
import pytest

from botsvc.config import load_settings
from botsvc.errors import StartupError
from botsvc.sandbox.exchanges import Fault
from botsvc.sandbox.loopback import serve_on_loopback
from handlers.app import running
from handlers.demo import command
from handlers.demo.environment import open_demo_environment
from handlers.demo.tour import Tour, TourFailed
from tests.world import new_key, trade, until

on_sqlite = pytest.mark.parametrize("database_kind", ["sqlite"])


@on_sqlite
async def test_no_key_or_token_is_in_the_database_file_or_the_debug_log(world, user):
    await world.invite(1)
    accounts = [await world.link("coindcx", "one"), await world.link("bitdax", "two")]
    await world.fire(await world.hook("both one two"))
    await user.expect("Filled", "two")
    accounts[0].sim.fail("place", Fault.DROP_AFTER)
    await trade(user, "/buy BTCUSDT 0.02 on one")
    await user.expect("Filled: bought 0.02")
    world.secrets.add((world.folder / "master.key").read_text().strip())
    assert len(world.secrets) == 9
    world.check_nothing_leaked_or_broke()

    # The search does find what is there.
    for present in ("both", "order placed"):
        world.secrets.add(present)
        with pytest.raises(AssertionError):
            world.check_nothing_leaked_or_broke()
        world.secrets.remove(present)


@on_sqlite
async def test_data_is_readable_by_its_owner_alone(world):
    for path in (
        world.folder,
        world.folder / "master.key",
        *world.folder.glob("botsvc.db"),
        *world.folder.glob("*wal"),
    ):
        assert stat.S_IMODE(path.stat().st_mode) & 0o077 == 0, path


@on_sqlite
async def test_wrong_or_missing_master_key_stops_the_start_and_harms_nothing(world, user, coindcx):
    key_file = world.folder / "master.key"
    key = key_file.read_text()
    with pytest.raises(StartupError, match="BOTSVC_MASTER_KEY is not the one that this database was encrypted with"):
        await world.start(MASTER_KEY=new_key())
    key_file.unlink()
    with pytest.raises(StartupError, match="master key for this database is missing"):
        await world.start(MASTER_KEY="")
    await world.start(MASTER_KEY=key)
    assert "USDT 10,000" in (await user.ask("/balance")).text


@on_sqlite
async def test_second_copy_is_refused_the_database_and_the_port(world, tmp_path):
    for change, reason in (({}, "Another botsvc is using"), ({"BOTSVC_DATA_DIR": str(tmp_path)}, "already in use")):
        with pytest.raises(StartupError, match=reason):
            async with running(load_settings(world.environment | change)):
                pass


async def test_token_that_telegram_refuses_stops_the_start(idle_world):
    with pytest.raises(StartupError, match="Telegram refuses BOTSVC_TELEGRAM_TOKEN"):
        await idle_world.start(TELEGRAM_TOKEN="1:wrong")


@pytest.mark.slow
async def test_tour_fails_when_the_exchanges_book_disagrees():
    async with open_demo_environment() as demo:
        demo.coindcx.place_elsewhere(demo.coindcx_account, "ETHUSDT", "buy", "0.1", 2000)
        with pytest.raises(TourFailed, match="CoinDCX should hold one filled buy"):
            await Tour(demo, print).play()


async def test_demos_buttons_reach_every_exchange():
    async with (
        open_demo_environment() as demo,
        serve_on_loopback(command.demo_chat_page(demo, "")) as url,
        httpx.AsyncClient(base_url=url, trust_env=False) as page,
    ):
        for label in ("Prices fall 3%", "Lose the next reply"):
            (await page.post("/action", json={"label": label})).raise_for_status()
        assert [each.bid("BTCUSDT") < 58_500 for each in demo.exchanges] == [True] * 4
        account = demo.spare_accounts["Cobidex"]
        await demo.visitor.ask(f"/connect cobidex cobi {account.key} {account.secret}")
        demo.visitor.tap("Confirm", await demo.visitor.ask("/long BTCUSDT 0.01 2x"))
        await demo.visitor.expect("Unknown")


async def test_demos_outage_and_missing_bids_end_by_themselves(monkeypatch):
    monkeypatch.setattr(command, "_OUTAGE_SECONDS", 2)
    monkeypatch.setattr(command, "_NO_BIDS_SECONDS", 2)
    async with (
        open_demo_environment() as demo,
        serve_on_loopback(command.demo_chat_page(demo, "")) as url,
        httpx.AsyncClient(base_url=url, trust_env=False) as page,
    ):
        ticker = f"{demo.coindcx.settings['COINDCX_API_URL']}/exchange/ticker"
        for label in ("Exchanges go down", "Bids vanish"):
            (await page.post("/action", json={"label": label})).raise_for_status()
        assert (await page.get(ticker)).is_server_error
        assert [each.bid("BTCUSDT") < 31_000 for each in demo.exchanges] == [True] * 4
        await until(lambda: all(each.bid("BTCUSDT") > 59_000 for each in demo.exchanges), "the bids")
        assert (await page.get(ticker)).is_success


@pytest.mark.slow
async def test_demo_once_returns_after_a_tour_that_happened():
    lines = []
    await command.run_demo(lines.append, once=True, page_port=0)
    assert any("liquidation price has moved" in line for line in lines)
    assert "has NOT happened" in "".join(lines)
    assert "one sale, of 0.01 BTC. The account's other 0.50166 BTC is untouched" in lines[-1]


def test_what_takes_alerts_and_watches_stops_imports_no_slow_library():
    names = {"aiogram", "alembic", "matplotlib", "botsvc.runtime"}
    script = f"import sys, handlers.app; print(sorted({names} & sys.modules.keys()))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "['botsvc.runtime']\n"
