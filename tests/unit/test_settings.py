import json
import os
import subprocess
import sys
from decimal import Decimal

import pytest
from click.testing import CliRunner

from botsvc.config import Settings, load_settings
from botsvc.errors import DatabaseUnavailable, StartupError
from botsvc.setting_mistakes import check_setting_names
from handlers.cli import main

CLEAN = "BOTSVC_TELEGRAM_TOKEN=12:abc\nBOTSVC_ADMINS=1,2\nBOTSVC_PUBLIC_URL=https://bot.example.com\n"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    unset = {f"BOTSVC_{name.upper()}": None for name in Settings.model_fields}
    return lambda *arguments, stdin=None, **env: CliRunner().invoke(main, arguments, stdin, unset | env)


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("=", " = ").replace(" ", "\u00a0").encode(),
        b"# mine\nexport botsvc_telegram_token='12:abc'\nBOTSVC_ADMINS=[1, 2,] # us\nBOTSVC_PORT=\n"
        + "BOTSVC_PUBLIC_URL=“https://bot.example.com/”".encode(),
    ],
)
def test_env_file_reads_the_same_however_it_was_saved(tmp_path, saved):
    (tmp_path / "clean").write_text(CLEAN)
    (tmp_path / "saved").write_bytes(saved)
    assert load_settings({}, tmp_path / "saved") == load_settings({}, tmp_path / "clean")
    assert load_settings({}, tmp_path / "saved").admins == (1, 2)


def test_environment_wins_and_a_secret_can_come_from_a_file(tmp_path):
    (tmp_path / ".env").write_text(CLEAN)
    (tmp_path / "token").write_text("34:def\n")
    environment = {"BOTSVC_TELEGRAM_TOKEN_FILE": str(tmp_path / "token"), "BOTSVC_SLIPPAGE_PERCENT": "0,3%"}
    settings = load_settings(environment, tmp_path / ".env")
    assert (settings.bot_token(), settings.slippage_percent) == ("34:def", Decimal("0.3"))
    assert "34:def" not in repr(settings)


@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [
        ("TELEGRAM_TOKEN", "hush hush", "BOTSVC_TELEGRAM_TOKEN must be the token from @BotFather"),
        ("MASTER_KEY", "hush", "BOTSVC_MASTER_KEY must be 32 bytes in URL-safe base64"),
        ("MASTER_KEY_FILE", "/no/such", "BOTSVC_MASTER_KEY_FILE names cannot be read"),
        ("ADMINS", "@me", "BOTSVC_ADMINS must be numeric"),
        ("ADMIN", "1", "Did you mean BOTSVC_ADMINS?"),
        ("PORT", "eighty", "BOTSVC_PORT should be a valid integer"),
        ("PUBLIC_URL", "bot.example.com", "BOTSVC_PUBLIC_URL must be an address like"),
        ("TELEGRAM_MODE", "push", "BOTSVC_TELEGRAM_MODE should be 'polling' or 'webhook'"),
        ("SLIPPAGE_PERCENT", "NaN", "BOTSVC_SLIPPAGE_PERCENT should be a finite number"),
        ("DATABASE_URL", "mysql://me:hush@db/x", "BOTSVC_DATABASE_URL must be like postgresql://"),
        ("HEARTBEAT_URL", "hc.example/hush", "BOTSVC_HEARTBEAT_URL must be the whole address"),
        ("HEARTBEAT_URL", "wss://hc.example/hush", "BOTSVC_HEARTBEAT_URL must be the whole address"),
        ("HEARTBEAT_URL", "https://hc.example:hush/x", "BOTSVC_HEARTBEAT_URL must be the whole address"),
        ("DATA_DIR", "~no-such-user/data", "BOTSVC_DATA_DIR starts with ~"),
        ("DATA_DIR", "/dev/null/data", "Check BOTSVC_DATA_DIR"),
    ],
)
def test_bad_setting_gives_one_line_that_names_it_and_no_secret(run, name, value, reason):
    result = run("migrate", **{f"BOTSVC_{name}": value})
    assert result.exit_code == 1
    [line] = result.output.splitlines()
    assert reason in line
    assert "hush" not in line


def test_serve_without_a_token_says_where_to_get_one(run):
    result = run("serve")
    assert (result.exit_code, result.output.count("\n")) == (1, 1)
    assert "BOTSVC_TELEGRAM_TOKEN is not set" in result.output
    assert "botsvc setup" in result.output


@pytest.mark.parametrize("name", ["TELEGRAM_TOKEN", "BOT_TOKEN", "BOTSVC_TOKEN", "BOTSCV_TELEGRAM_TOKEN"])
def test_serve_names_a_token_that_is_under_another_name(run, tmp_path, name):
    from_environment = run("serve", **{name: "12:hush"})
    (tmp_path / ".env").write_text(f"{name}=12:hush\n")
    for result in (from_environment, run("serve")):
        assert f"{name} is not a setting, and is ignored. Did you mean BOTSVC_TELEGRAM_TOKEN?" in result.output
        assert (result.exit_code, "hush" in result.output) == (1, False)


def test_serve_names_a_token_on_a_line_by_itself(run, tmp_path):
    (tmp_path / ".env").write_text(f"1234567:{'hush' * 9}\n")
    output = run("serve").output
    assert ("has a bot token with no BOTSVC_TELEGRAM_TOKEN=" in output, "hush" in output) == (True, False)


def mistakes_in(tmp_path, lines="", **environment):
    (path := tmp_path / ".env").write_text(f"BOTSVC_TELEGRAM_TOKEN=12:abc\n{lines}\n")
    return check_setting_names(load_settings(environment, path), environment, path)


@pytest.mark.parametrize(
    ("line", "ending"),
    [
        ("BOTSVC_ADMIN_ID=1", "BOTSVC_ADMINS?"),
        ("admin_ids=1", "BOTSVC_ADMINS?"),
        ("BOTSVC-ADMINS=1", "BOTSVC_ADMINS?"),
        ("BOTSVC_WEBHOOK_URL=https://bot.example.com", "BOTSVC_PUBLIC_URL?"),
        ("DATABASE_URL=postgresql://db/x", "BOTSVC_DATABASE_URL?"),
        ("BOTSVC_BACKUPS_DIR=/saved", "BOTSVC_BACKUP_DIR?"),
        ("BOTSVC_DOMAINS=bot.example.com", "BOTSVC_DOMAIN?"),
        ("BOTSVC_COLOUR=red", "is ignored."),
        ("BOTSVC_PORT=81\nBOTSVC_PORT=", "with different values."),
    ],
)
def test_likely_mistake_is_a_warning_and_does_not_stop_the_start(tmp_path, line, ending):
    [mistake] = mistakes_in(tmp_path, line)
    assert mistake.startswith(line.partition("=")[0].upper())
    assert mistake.endswith(ending)


def test_other_programs_variables_are_not_mentioned(tmp_path):
    common = dict.fromkeys(("PORT", "HOST", "DATABASE_URL", "LOG_LEVEL", "TOKEN", "BOT_TOKEN", "PGPASSWORD"), "1")
    kubernetes = {
        "BOTSVC_PORT": "tcp://10.0.0.1:8080",
        "BOTSVC_DB_PORT": "tcp://10.0.0.2:5432",
        "BOTSVC_SERVICE_HOST": "10.0.0.1",
        "BOTSVC_SERVICE_PORT_HTTP": "8080",
        "BOTSVC_PORT_8080_TCP_ADDR": "10.0.0.1",
    }
    compose = "BOTSVC_DOMAIN=bot.example.com\nCOMPOSE_FILE=compose.yaml\nPOSTGRES_PASSWORD=x\nBOTSVC_UNUSED="
    assert mistakes_in(tmp_path, compose, **common, **kubernetes) == []


def test_folder_with_an_accent_works_under_an_ascii_locale(tmp_path):
    (tmp_path / ".env").write_text("BOTSVC_DATA_DIR=café", "utf-8")
    code = "import pathlib, botsvc.config as c; c.load_settings({}, pathlib.Path('.env')).data_dir.mkdir()"
    environment = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, check=True)
    assert (tmp_path / "café").is_dir()


def test_heartbeat_url_keeps_its_query():
    url = "https://kuma.example/api/push/abc?status=up&msg=OK&ping="
    assert load_settings({"BOTSVC_HEARTBEAT_URL": url}).heartbeat_url.get_secret_value() == url


def under_compose(domain):
    return load_settings({"BOTSVC_DOMAIN": domain, "BOTSVC_PUBLIC_URL": f"https://{domain}"})


@pytest.mark.parametrize("domain", ["bot.example.com/", "https://bot.example.com", " Bot.Example.com:443 "])
def test_domain_is_accepted_as_people_type_it(domain):
    assert under_compose(domain).public_url == "https://bot.example.com"


@pytest.mark.parametrize("domain", ["http://a.com", "a.com:8443", "a.com/bot", "a.com b.com", "*.a.com", "“a.com”"])
def test_domain_that_caddy_would_serve_differently_is_refused_only_where_it_is_used(domain):
    with pytest.raises(StartupError, match="BOTSVC_DOMAIN must be one DNS name"):
        under_compose(domain)
    assert load_settings({"BOTSVC_DOMAIN": domain}).public_url is None


def test_line_with_no_equals_sign_is_not_skipped(tmp_path):
    (tmp_path / ".env").write_text("BOTSVC_ADMINS: 1\n")
    with pytest.raises(StartupError, match="BOTSVC_ADMINS"):
        load_settings({}, tmp_path / ".env")


def test_migrate_can_run_twice_and_refuses_a_file_that_is_no_database(run, tmp_path):
    assert [run("migrate").exit_code for _ in range(2)] == [0, 0]
    (tmp_path / "data/botsvc.db").write_text("not a database" * 100)
    assert "cannot be used: file is not a database" in run("migrate").output


def test_parse_alert_prints_the_parsed_order_or_exits_1_with_the_reason(run):
    read = run("parse-alert", "-", stdin="buy btc/usdt 100 usdt @ 59k")
    assert json.loads(read.output) == {
        "action": "buy",
        "symbol": "BTCUSDT",
        "quote": "100",
        "unit": "USDT",
        "order_type": "limit",
        "limit_price": "59000",
    }
    refused = run("parse-alert", "-", stdin='{"action": "buy", "symbol": "BTCUSDT"}')
    assert refused.exit_code == 1
    assert "no size" in refused.output


def test_database_that_fails_during_a_command_gives_one_line(run, monkeypatch):
    def fail(*_, **__):
        raise DatabaseUnavailable("disk I/O error")

    monkeypatch.setattr("botsvc.storage.admin.bootstrap.migrated_engine", fail)
    assert run("migrate").output == "Error: The database cannot be used: disk I/O error.\n"
