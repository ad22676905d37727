"""`botsvc doctor` against the simulators: healthy, and with each fault."""

import asyncio
import os
import shutil
import socket
import sqlite3
import ssl
import struct
import sys
import threading
from contextlib import AsyncExitStack, closing
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import psycopg
import pytest
from aiohttp import web
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from botsvc.common.vault import create_key_file
from botsvc.config import PREFIX, Settings
from botsvc.sandbox.exchanges import Fault
from botsvc.sandbox.loopback import serve_on_loopback
from botsvc.sandbox.telegram import TelegramFault
from botsvc.storage.admin import bootstrap
from handlers.doctor.all_checks import run_checks
from handlers.doctor.findings import report
from handlers.doctor.public_url import check_tradingview
from tests.databases import MASTER_KEY, SqliteFile
from tests.world import ADMIN_ID, OUTSIDE_ADDRESSES, World, until

OTHER_KEY = "A" * 43
# Only ever an answer from a stand-in for DNS. Nothing connects to it.
PUBLIC_IP = "93.184.215.14"
EXCHANGES = ["CoinDCX", "Coinstore", "BitDAX", "Cobidex"]
on_sqlite = pytest.mark.parametrize("database_kind", ["sqlite"])
on_postgres = pytest.mark.parametrize("database_kind", ["postgres"])
on_both = pytest.mark.parametrize("database_kind", ["sqlite", "postgres"])


class Doctor:
    """Runs the checks with a world's settings. Telegram is behind a proxy that can change getWebhookInfo."""

    def __init__(self, world, folder, stack):
        self.world = world
        self.env_file = folder / ".env"
        self.webhook = {}
        self.methods = set()
        self.telegram_url = None
        self._stack = stack

    async def serve(self, handler):
        app = web.Application()
        app.router.add_route("*", "/{path:.*}", handler)
        return await self._stack.enter_async_context(serve_on_loopback(app))

    async def answering(self, status, **reply):
        async def answer(_):
            return web.Response(status=status, **reply)

        return await self.serve(answer)

    async def listen(self, handler, **options):
        server = await asyncio.start_server(handler, "127.0.0.1", 0, **options)
        self._stack.callback(server.close)
        return server.sockets[0].getsockname()[1]

    def closed_port(self):
        reserved = self._stack.enter_context(socket.socket())
        reserved.bind(("127.0.0.1", 0))
        return reserved.getsockname()[1]

    def silent_port(self):
        return self._stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]

    async def telegram(self, request):
        sim, method = self.world.telegram, request.path.rpartition("/")[2]
        self.methods |= {method} - {""}
        reply = await self.world.http.get(sim.settings["TELEGRAM_API_URL"] + request.path)
        if method == "getWebhookInfo" and reply.is_success:
            return web.json_response({"ok": True, "result": reply.json()["result"] | self.webhook})
        return web.Response(status=reply.status_code, body=reply.content)

    def environment(self, **settings):
        settings = {"TELEGRAM_API_URL": self.telegram_url} | settings
        environment = self.world.environment | {PREFIX + name: value for name, value in settings.items()}
        assert all("://127.0.0.1:" in environment[PREFIX + name] for name in OUTSIDE_ADDRESSES)
        return environment

    async def __call__(self, seconds=15, **settings):
        findings = await run_checks(self.environment(**settings), self.env_file, self.world.now, seconds)
        printed = report(findings)
        assert [secret for secret in (*self.world.secrets, MASTER_KEY[:-1]) if secret in printed] == []
        assert all(bool(finding.fix) != (finding.level == "ok") for finding in findings.values())
        assert self.methods <= {"getMe", "getWebhookInfo"}
        return findings


@pytest.fixture
async def doctor(idle_world, tmp_path):
    async with AsyncExitStack() as stack:
        doctor = Doctor(idle_world, tmp_path, stack)
        doctor.telegram_url = await doctor.serve(doctor.telegram)
        yield doctor


def at(level, findings):
    return [subject for subject, finding in findings.items() if finding.level == level]


def assert_found(finding, level, *parts):
    said = f"{finding.text} {finding.fix}"
    assert (finding.level, [part for part in parts if part not in said]) == (level, []), said


def files_in(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


async def python(*arguments, cwd=None):
    clean = {name: value for name, value in os.environ.items() if not name.upper().startswith(PREFIX)}
    process = await asyncio.create_subprocess_exec(
        sys.executable,
        *arguments,
        env=clean | {"PYTHONPATH": str(bootstrap.migrations_folder().parent)},
        cwd=cwd,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.STDOUT,
    )
    output, _ = await process.communicate()
    return process.returncode, output.decode()


# The command


async def test_importing_the_command_loads_no_heavy_library():
    heavy = "{'aiogram', 'aiohttp', 'httpx', 'pydantic', 'sqlalchemy'}"
    code = f"import sys, handlers.doctor.command; print({heavy} & sys.modules.keys())"
    code += "; import handlers.doctor.all_checks; print('aiogram' in sys.modules)"
    assert await python("-c", code) == (0, "set()\nFalse\n")


@pytest.mark.parametrize(("token", "code"), [(None, 0), ("1:a-token-that-was-revoked", 1)])
async def test_command_prints_a_line_for_each_check_and_exits_1_only_on_a_failure(doctor, tmp_path, token, code):
    environment = doctor.environment(**({"TELEGRAM_TOKEN": token} if token else {}))
    doctor.env_file.write_text("".join(f"{name}={value}\n" for name, value in environment.items()))
    run = "from handlers.doctor.command import doctor; doctor()"
    exit_code, output = await python("-c", run, "--timeout", "30", cwd=tmp_path)
    *lines, _, total = output.splitlines()
    assert (exit_code, total.split()[0]) == (code, str(code)), output
    levels = [line.split()[0] for line in lines]
    assert [level == "Mend:" for level in levels[1:]] == [level in ("warning", "failure") for level in levels[:-1]]
    assert set(levels) <= {"ok", "warning", "failure", "Mend:"}
    assert environment[f"{PREFIX}TELEGRAM_TOKEN"].partition(":")[2] not in output


@on_both
async def test_running_service_is_found_healthy_and_is_not_disturbed(world, user, doctor):
    linked = await world.link("coindcx")
    assert (await user.ask("/connect paper play")).text.startswith("✅")
    hook = await world.hook("trend main")
    findings = await doctor(PUBLIC_URL=world.url)
    # Loopback is no public address, and the tests' PostgreSQL runs without fsync.
    warned = ["Disk", "Backups", "TradingView"] if world.database.name == "postgres" else ["Backups", "TradingView"]
    assert (at("failure", findings), at("warning", findings)) == ([], warned)
    assert {"Settings", "Database", "Schema", "Master key", "Admin", "Clock", "Updates", *EXCHANGES} < findings.keys()
    assert_found(findings["Stored keys"], "ok", "2 keys")
    assert_found(findings["Telegram"], "ok", "@sandbox_bot")
    assert_found(findings["Cobidex"], "ok", "spot markets", "perpetuals")
    assert_found(findings["Public URL"], "ok", "ready")
    assert (await world.fire(hook)).status_code == 200
    await until(lambda: linked.orders)


@on_sqlite
async def test_before_the_first_start_nothing_fails_and_nothing_is_made(doctor, tmp_path):
    before = files_in(tmp_path)
    findings = await doctor(DATA_DIR=str(tmp_path / "not" / "yet"))
    assert (at("failure", findings), at("warning", findings)) == ([], ["Database", "Backups", "TradingView", "Service"])
    assert_found(findings["Master key"], "ok", "The first start makes")
    assert files_in(tmp_path) == before


@on_sqlite
async def test_stopped_database_is_read_without_a_byte_changed_or_a_journal_left(world, doctor, tmp_path):
    await world.link("bitdax")
    await world.stop()
    folder = world.folder.rename(tmp_path / "odd ?#% name")
    before = files_in(tmp_path)
    findings = await doctor(DATA_DIR=str(folder))
    assert_found(findings["Integrity"], "ok")
    assert_found(findings["Stored keys"], "ok", "1 key ")
    assert files_in(tmp_path) == before


async def test_several_faults_are_all_reported_even_if_a_check_breaks(doctor, monkeypatch):
    token = doctor.world.telegram.token

    def broken(*_):
        raise RuntimeError(f"a bug that quotes {token}")

    monkeypatch.setattr("handlers.doctor.database._inspect_database", broken)
    doctor.world.clock_shift = 600
    findings = await doctor(PUBLIC_URL=await doctor.answering(404))
    assert at("failure", findings) == ["Database", "Clock", "Public URL"]
    assert_found(findings["Database"], "failure", "RuntimeError")
    assert set(EXCHANGES) < set(at("ok", findings))


async def test_whatever_hangs_is_given_up_on(doctor, monkeypatch):
    thaw = threading.Event()
    monkeypatch.setattr("handlers.doctor.database._inspect_database", lambda *_: thaw.wait())
    silent = f"http://127.0.0.1:{doctor.silent_port()}"
    findings = await doctor(0.2, PUBLIC_URL=silent, **dict.fromkeys(OUTSIDE_ADDRESSES, silent))
    thaw.set()
    for subject in ("Database", "Telegram", *EXCHANGES, "Public URL"):
        assert "did not answer in" in findings[subject].text
    assert_found(findings["Clock"], "warning", "No server told the time")


# Settings


async def test_unreadable_settings_are_named_and_no_default_is_tried_in_their_place(doctor):
    findings = await doctor(PORT="eighty", MASTER_KEY="a-short-secret")
    assert_found(findings["Settings"], "failure", "BOTSVC_PORT", "BOTSVC_MASTER_KEY", ".env")
    assert "a-short-secret" not in report(findings)
    assert_found((await doctor(PUBLIC_ULR="x"))["Settings"], "failure", "Did you mean BOTSVC_PUBLIC_URL?")
    assert sum(sim.count() for sim in doctor.world.exchanges.values()) == 0


@pytest.mark.parametrize(
    ("settings", "level", "words"),
    [
        ({"TELEGRAM_TOKEN": ""}, "failure", "@BotFather"),
        ({"TELEGRAM_MODE": "webhook"}, "failure", "https://"),
        ({"NEW_MASTER_KEY": OTHER_KEY}, "warning", "rotate-key"),
        ({"WEBHOOK_URL": "https://bot.example.com"}, "warning", "Did you mean BOTSVC_PUBLIC_URL?"),
        ({"TELEGRAM_TOKEN": "", "TOKEN": "x"}, "failure", "BOTSVC_TOKEN is not a setting"),
    ],
)
async def test_missing_or_stray_setting_does_not_hide_the_rest(doctor, settings, level, words):
    findings = await doctor(**settings)
    assert_found(findings["Settings"], level, words)
    assert {"Database", "Clock", *EXCHANGES} < set(at("ok", findings))


@on_sqlite
async def test_secret_files_that_others_can_read_are_named(doctor, tmp_path):
    key_file, token_file = doctor.world.folder / "master.key", tmp_path / "token"
    create_key_file(key_file)
    token_file.write_text(doctor.world.telegram.token)
    doctor.env_file.write_text(f"BOTSVC_TELEGRAM_TOKEN_FILE={token_file}\nBOTSVC_METRICS_TOKEN=for-the-scraper\n")
    files = [token_file, doctor.env_file, key_file]
    for mode, level, *words in [(0o644, "warning", f"chmod 600 {' '.join(map(str, files))}"), (0o600, "ok")]:
        for file in files:
            file.chmod(mode)
        assert_found((await doctor(TELEGRAM_TOKEN=""))["Secret files"], level, *words)


# Keys and admins


@on_both
async def test_another_master_key_fails(world, doctor):
    findings = await doctor(MASTER_KEY=OTHER_KEY)
    assert at("failure", findings) == ["Master key"]
    assert_found(findings["Master key"], "failure", "not the one", "Restore that key")


@on_sqlite
async def test_key_file_that_is_missing_spoilt_or_half_rotated_is_left_as_it_is(world, doctor):
    await world.stop()
    key_file = world.folder / "master.key"
    key = key_file.read_bytes()

    async def master_key():
        before = files_in(world.folder)
        finding = (await doctor())["Master key"]
        assert files_in(world.folder) == before
        return finding

    key_file.unlink()
    assert_found(await master_key(), "failure", "missing", str(key_file))
    key_file.write_text("scribble")
    assert_found(await master_key(), "failure", "does not hold a master key")
    create_key_file(key_file)
    key_file.with_suffix(".next").write_bytes(key)
    assert_found(await master_key(), "warning", "rotation was cut short")


async def test_stored_key_that_does_not_open_is_named_and_the_suggested_fix_works(world, doctor):
    linked = await world.link("coindcx", "spoilt")
    await world.link("bitdax", "sound")
    await world.stop()
    world.query("update accounts set sealed_key = (select sealed_key from accounts where name = 'sound')")
    finding = (await doctor())["Stored keys"]
    assert_found(finding, "failure", f"spoilt (user {ADMIN_ID})", "/connect with the same name")
    assert "sound" not in finding.text

    await world.start()
    await world.admin.expect("The key of spoilt (CoinDCX) is refused", timeout=20)
    await world.link("coindcx", "spoilt", account=linked.account)
    assert_found((await doctor())["Stored keys"], "ok", "2 keys")


async def test_key_that_the_exchange_refused_is_a_warning(world, coindcx, doctor):
    await world.stop()
    world.query("update accounts set health = 'key_refused'")
    assert_found((await doctor())["Stored keys"], "warning", "refused the key of main")


async def test_an_admin_is_one_of_the_setting_or_of_the_claim_link(world, doctor):
    await world.stop()
    # The next start would revoke the one in the database.
    assert_found((await doctor(ADMINS=""))["Admin"], "warning", "There is none", "claim link")
    world.query("update users set admission = 'claim'")
    assert_found((await doctor(ADMINS=""))["Admin"], "ok", "1 admin")
    world.query("update users set unreachable = true")
    assert_found((await doctor())["Admin"], "warning", "unblock")


# The database


@on_both
@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("update alembic_version set version_num = '9999'", "a newer botsvc"),
        ("insert into facts values ('moved', 'yes')", "moved to PostgreSQL"),
        ("drop table alembic_version", "a database of its own"),
    ],
)
async def test_database_that_could_not_serve_fails(doctor, change, words):
    doctor.world.query(change)
    findings = await doctor()
    assert at("failure", findings) == ["Schema"]
    assert_found(findings["Schema"], "failure", words)
    assert_found(findings["Master key"], "warning", "could not be compared")


async def test_database_behind_this_version_is_a_warning_and_is_not_migrated(doctor, tmp_path, monkeypatch):
    [(version,)] = doctor.world.query("select version_num from alembic_version")
    later = shutil.copytree(bootstrap.migrations_folder(), tmp_path / "migrations")
    (later / "versions" / "later.py").write_text(f"revision, down_revision = 'later', {version!r}")
    monkeypatch.setattr(bootstrap, "migrations_folder", lambda: later)
    assert_found((await doctor())["Schema"], "warning", version, "The next start migrates it")
    assert doctor.world.query("select version_num from alembic_version") == [(version,)]


@on_sqlite
async def test_damaged_file_fails(doctor):
    path, query = doctor.world.database.path, doctor.world.query
    [(page,)], [(size,)] = query("select rootpage from sqlite_master where name = 'orders'"), query("pragma page_size")
    query("drop table watches")
    assert_found((await doctor())["Schema"], "failure", "lost tables: watches")
    with path.open("r+b") as file:
        file.seek((page - 1) * size)
        file.write(b"\xff" * size)
    assert_found((await doctor())["Integrity"], "failure", "damaged", "botsvc restore")
    path.write_text("Not a database. " * 100)
    assert_found((await doctor())["Database"], "failure", "not a database", "botsvc restore")


@on_sqlite
async def test_integrity_check_stops_at_the_time_limit(doctor, monkeypatch):
    moments = iter([0])
    monkeypatch.setattr("handlers.doctor.sqlite.time", SimpleNamespace(monotonic=lambda: next(moments, 3600)))
    with closing(sqlite3.connect(doctor.world.database.path)) as database, database:
        database.executemany("insert into facts values (?, '')", [(str(number),) for number in range(2000)])
    assert_found((await doctor())["Integrity"], "warning", "--timeout")


@on_sqlite
@pytest.mark.parametrize(("megabytes", "level"), [(10, "failure"), (200, "warning"), (5000, "ok")])
async def test_free_disk(doctor, monkeypatch, megabytes, level):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=megabytes * 10**6))
    assert_found((await doctor())["Disk"], level, "B free")


@on_sqlite
async def test_place_that_cannot_hold_a_database_fails(doctor, monkeypatch):
    path = doctor.world.database.path
    assert_found((await doctor(DATA_DIR=str(path / "inside")))["Database"], "failure", f"{path} is not a folder")
    assert_found((await doctor(DATABASE_URL="mysql://x"))["Database"], "failure", "must be like postgresql://")
    # Root may write anywhere, whatever the mode.
    monkeypatch.setattr(os, "access", lambda each, _: each != path)
    assert_found((await doctor())["Database"], "failure", f"may not write to {path}")


@on_postgres
async def test_empty_postgres_stays_empty_and_needs_a_master_key(doctor, postgres_server):
    with closing(postgres_server.new_database(migrated=False)) as empty:
        findings = await doctor(DATABASE_URL=empty.url, MASTER_KEY="")
        assert empty.query("select 1 from pg_tables where schemaname = 'public'") == []
    assert_found(findings["Schema"], "ok", "empty")
    assert_found(findings["Master key"], "failure", "BOTSVC_MASTER_KEY")
    assert_found(findings["Disk"], "warning", "fsync")


@pytest.mark.parametrize(
    ("password", "words"),
    [("hunter2", "the server is running"), ("hunter2%zz", "%25"), ("hunter2/x", "%2F")],
)
async def test_postgres_that_cannot_be_reached_fails_without_its_password(doctor, password, words):
    # After a stray slash, libpq takes the user for the host.
    url = f"postgresql://127.0.0.1:{password}@127.0.0.1:{doctor.closed_port()}/botsvc"
    findings = await doctor(DATABASE_URL=url, MASTER_KEY=MASTER_KEY)
    assert at("failure", findings) == ["Database"]
    assert_found(findings["Database"], "failure", words)
    assert "hunter2" not in report(findings)


@on_postgres
async def test_postgres_that_is_absent_closed_to_the_user_or_read_only_fails(doctor, postgres_server):
    absent = postgres_server.server.get_uri("absent")
    assert_found((await doctor(DATABASE_URL=absent))["Database"], "failure", "does not exist", "Create it")

    with closing(postgres_server.new_database(migrated=False)) as empty:
        [(name,)] = empty.query("select current_database()")
        empty.query(f"create role guest_of_{name} login")
        findings = await doctor(DATABASE_URL=f"{empty.url}&user=guest_of_{name}")
        assert_found(findings["Database"], "failure", "may not create tables", f"OWNER TO guest_of_{name}")
        empty.query(f"alter database {name} set default_transaction_read_only = on")
        assert_found((await doctor(DATABASE_URL=empty.url))["Database"], "failure", "takes no writes")


@on_postgres
async def test_postgres_before_14_fails(doctor, monkeypatch):
    def refuse(*_, **__):
        raise psycopg.errors.UndefinedObject('unrecognized configuration parameter "idle_session_timeout"')

    with monkeypatch.context() as patch:
        patch.setattr(psycopg.Connection, "execute", refuse)
        findings = await doctor()
    assert_found(findings["Database"], "failure", "PostgreSQL 14 or later")


@on_postgres
async def test_postgres_behind_a_pooler_is_a_warning(doctor):
    [(name, folder, port)] = doctor.world.query(
        "select current_database(), current_setting('unix_socket_directories'), current_setting('port')"
    )
    greeting = b"K" + struct.pack("!i", 12)

    async def relay(reader, writer):
        with closing(writer):
            while data := await reader.read(65536):
                before, found, after = data.partition(greeting)
                writer.write(before + found + struct.pack("!i", 1) + after[4:] if found else data)

    async def pooler(from_client, to_client):
        from_server, to_server = await asyncio.open_unix_connection(f"{folder}/.s.PGSQL.{port}")
        await asyncio.gather(relay(from_client, to_server), relay(from_server, to_client))

    url = f"postgresql://postgres@127.0.0.1:{await doctor.listen(pooler)}/{name}"
    assert_found((await doctor(DATABASE_URL=url))["Database"], "warning", "pooler", "by session")


# The clock, Telegram and the exchanges


@pytest.mark.parametrize(("shift", "level", "words"), [(15, "warning", "fast"), (-330, "failure", "5 minutes slow")])
async def test_wrong_clock(doctor, shift, level, words):
    doctor.world.clock_shift = shift
    assert_found((await doctor())["Clock"], level, words, "timedatectl")


async def test_server_with_a_wrong_clock_is_outvoted(doctor):
    doctor.world.exchanges["coindcx"].clock_offset_seconds = 900
    assert_found((await doctor())["Clock"], "ok")


async def test_telegram_that_refuses_fails_or_is_away(doctor):
    assert_found((await doctor(TELEGRAM_TOKEN="1:revoked"))["Telegram"], "failure", "refuses", "@BotFather")
    doctor.world.telegram.fail("getMe", TelegramFault.SERVER_ERROR)
    assert_found((await doctor())["Telegram"], "failure", "Bad Gateway")
    away, portal = f"http://127.0.0.1:{doctor.closed_port()}", await doctor.answering(404, text="<html>")
    assert_found((await doctor(TELEGRAM_API_URL=away))["Telegram"], "failure", "takes no connection")
    assert_found((await doctor(TELEGRAM_API_URL=portal))["Telegram"], "failure", "not as Telegram does")


async def test_webhook_in_polling_mode_fails_only_once_the_service_has_started(doctor):
    doctor.webhook = {"url": "https://other.example/its-own-secret"}
    findings = await doctor()
    assert_found(findings["Updates"], "warning", "https://other.example", "Start the service, which removes it")
    assert "its-own-secret" not in report(findings)
    await doctor.world.start()
    assert_found((await doctor())["Updates"], "failure", "another program", "Restart")


async def test_webhook_mode_is_judged_by_its_address_and_its_last_error(idle_world, doctor):
    idle_world.configure(TELEGRAM_MODE="webhook", PUBLIC_URL=idle_world.url)
    assert_found((await doctor())["Updates"], "warning", "no webhook", "sets it")
    await idle_world.start()
    await until(lambda: idle_world.telegram.webhook_url)
    assert_found((await doctor())["Updates"], "ok", "no error")
    for age, waiting, level in [(150, 3, "failure"), (150, 0, "warning"), (90_000, 0, "ok")]:
        doctor.webhook = {
            "last_error_date": int(idle_world.now().timestamp()) - age,
            "last_error_message": f"Connection refused\n\x1b[2J{idle_world.telegram.token}",
            "pending_update_count": waiting,
        }
        findings = await doctor()
        assert_found(findings["Updates"], level, "Connection refused")
        assert "\x1b[2J" not in report(findings)


async def test_exchange_that_is_down_fails_only_if_an_account_uses_it(world, user, doctor):
    await world.link("bitdax")
    await user.ask("/connect paper play")
    await world.stop()
    world.exchanges["bitdax"].fail("markets", Fault.HTML_FORBIDDEN, times=None)
    world.exchanges["cobidex"].fail("perp_markets", Fault.ERROR_BEFORE, times=None)
    async with world.exchanges["coindcx"].offline():
        findings = await doctor()
    assert_found(findings["BitDAX"], "failure", "web page (HTTP 403)", "1 account")
    # The paper account takes its prices from it.
    assert_found(findings["CoinDCX"], "failure", "could not be reached", "1 account")
    assert_found(findings["Cobidex"], "warning", "Its perpetuals cannot be read", "No account uses it")
    assert_found(findings["Coinstore"], "ok")


# The public URL


@pytest.mark.parametrize(
    ("url", "address", "level", "words"),
    [
        (None, PUBLIC_IP, "warning", "is not set"),
        ("https://localhost", PUBLIC_IP, "warning", "not a public address"),
        ("https://bot.example.com:8443", PUBLIC_IP, "warning", "only ports 80 and 443"),
        ("https://bot.example.com", "2001:db8::1", "warning", "A record"),
        ("http://bot.example.com", PUBLIC_IP, "warning", "plain HTTP"),
        ("https://user:password@bot.example.com", PUBLIC_IP, "ok", "https://bot.example.com is"),
        ("https://box.tail1234.ts.net", "100.101.102.103", "warning", "private address"),
        ("https://Some-Random-Words.trycloudflare.com", PUBLIC_IP, "warning", "changes each time"),
        ("https://1a2b-203-0-113-7.ngrok-free.app", PUBLIC_IP, "warning", "changes each time"),
        ("https://9490551445c1.ngrok.app", PUBLIC_IP, "warning", "changes each time"),
        ("https://calm-brave-otter.ngrok-free.dev", PUBLIC_IP, "ok", "can call"),
    ],
)
async def test_whether_tradingview_could_call(monkeypatch, url, address, level, words):
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_: [(family, socket.SOCK_STREAM, 0, "", (address, 0))])
    assert_found(await check_tradingview(Settings(public_url=url), 15), level, words)


async def test_silent_public_url_fails_only_while_the_service_runs(doctor):
    urls = [f"http://127.0.0.1:{doctor.closed_port()}", await doctor.answering(502)]
    for url in urls:
        assert_found((await doctor(PUBLIC_URL=url))["Public URL"], "warning", "no botsvc runs here")
    await doctor.world.start()
    for url, step in zip(urls, ("the connection:", "the proxy or tunnel:"), strict=True):
        assert_found((await doctor(PUBLIC_URL=url))["Public URL"], "failure", step, "ready here", "firewall")


async def test_public_url_that_leads_elsewhere_fails(doctor, monkeypatch):
    parked, moved = await doctor.answering(200, text="For sale"), await doctor.answering(308, headers={"Location": "/"})
    assert_found((await doctor(PUBLIC_URL=parked))["Public URL"], "failure", "not as botsvc does")
    assert_found((await doctor(PUBLIC_URL=moved))["Public URL"], "failure", "redirects")

    def unknown(*_):
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")

    monkeypatch.setattr(socket, "getaddrinfo", unknown)
    assert_found((await doctor(PUBLIC_URL="https://bot.invalid"))["Public URL"], "failure", "the name:", "in DNS")


@pytest.mark.parametrize(
    ("reply", "words"),
    [
        ({"status": 200}, "look delivered, and be lost"),
        ({"status": 200, "text": '{"status": "accepted"}'}, "look delivered, and be lost"),
        ({"status": 302, "headers": {"Location": "/login"}}, "redirects"),
        ({"status": 403, "text": "<html>Sign in"}, "a login or a firewall"),
        ({"status": 405}, "pass on a POST"),
    ],
)
async def test_proxy_that_passes_readyz_but_answers_a_hook_itself_fails(world, doctor, reply, words):
    async def proxy(request):
        return web.json_response({"status": "ok"}) if request.path == "/readyz" else web.Response(**reply)

    finding = (await doctor(PUBLIC_URL=await doctor.serve(proxy)))["Public URL"]
    assert_found(finding, "failure", "the hook route:", words)


@on_sqlite
@pytest.mark.parametrize("is_copy", [False, True])
async def test_public_url_that_leads_to_another_botsvc_fails_even_if_it_is_a_copy(world, doctor, tmp_path, is_copy):
    async with World(tmp_path / "other", SqliteFile(tmp_path / "other").migrate()) as other:
        if is_copy:
            other.telegram.token = world.telegram.token
        await other.start(TELEGRAM_TOKEN=other.telegram.token)
        assert_found((await doctor(PUBLIC_URL=other.url))["Public URL"], "failure", "another botsvc")
        await world.stop()
        level, words = ("warning", "none answers at") if is_copy else ("failure", "another botsvc")
        assert_found((await doctor(PUBLIC_URL=other.url))["Public URL"], level, words)


@on_postgres
async def test_another_replica_may_answer_at_the_public_url(world, doctor):
    finding = (await doctor(PUBLIC_URL=world.url, PORT=str(doctor.closed_port())))["Public URL"]
    assert_found(finding, "ok", "a POST to a hook route reaches it")


async def test_service_that_still_has_the_old_settings_is_told_to_restart(world, doctor):
    assert_found((await doctor(PUBLIC_URL=world.url, TELEGRAM_TOKEN="1:new"))["Public URL"], "failure", "Restart")


async def test_proxy_that_is_not_trusted_is_named_and_the_check_stores_nothing(world, doctor):
    async def proxy(request):
        headers = {"X-Forwarded-For": "203.0.113.7"}
        reply = await world.http.request(request.method, world.url + request.path, headers=headers)
        return web.Response(status=reply.status_code, body=reply.content)

    url = await doctor.serve(proxy)
    assert_found((await doctor(PUBLIC_URL=url))["Public URL"], "warning", "127.0.0.1", "BOTSVC_TRUSTED_PROXIES")
    await world.start(TRUSTED_PROXIES="127.0.0.1")
    assert_found((await doctor(PUBLIC_URL=url))["Public URL"], "ok")
    assert world.query("select 1 from signals") == []
    assert (await world.http.post(f"{world.url}/hooks/tradingview/check.{'0' * 32}")).status_code == 404


async def test_service_that_is_not_ready_fails_with_its_reason(world, doctor):
    world.errors_expected = True
    proxy = await doctor.answering(503)
    with world.database.locked():
        local, public, proxied = await asyncio.gather(doctor(), doctor(PUBLIC_URL=world.url), doctor(PUBLIC_URL=proxy))
    for finding in (local["Service"], public["Public URL"], proxied["Public URL"]):
        assert_found(finding, "failure", "The database takes no writes")


async def test_certificate_that_is_not_trusted_or_not_there_fails(doctor, tmp_path):
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=127.0.0.1")
    now, day, pem = datetime.now(UTC), timedelta(days=1), serialization.Encoding.PEM
    certificate = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    (tmp_path / "own.pem").write_bytes(
        certificate.sign(key, hashes.SHA256()).public_bytes(pem)
        + key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "own.pem")
    self_signed = await doctor.listen(lambda _, writer: writer.close(), ssl=context)
    plain = await doctor.listen(lambda _, writer: writer.write(b"HTTP/1.1 400 Bad Request\r\n\r\n"))
    for port, words in [(self_signed, "not accepted: self"), (plain, "does not speak HTTPS")]:
        findings = await doctor(PUBLIC_URL=f"https://127.0.0.1:{port}")
        assert_found(findings["Public URL"], "failure", words, "the certificate:")
