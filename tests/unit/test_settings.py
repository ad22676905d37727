import json
from decimal import Decimal

import pytest
from click.testing import CliRunner

from botsvc.config import Settings, load_settings
from botsvc.errors import DatabaseUnavailable, StartupError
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
