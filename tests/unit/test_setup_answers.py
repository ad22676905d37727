"""`botsvc setup --offline` with answers as people paste them, and with files as people leave them."""

import os

import pytest
from click.testing import CliRunner

from botsvc.config import PREFIX, load_settings
from handlers.cli import main

START = "BOTSVC_TELEGRAM_TOKEN=12:abc\nBOTSVC_ADMINS=5\n"


@pytest.fixture
def env_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / ".env").write_text(START)
    return tmp_path / ".env"


def run_setup(*flags, **environment):
    unset = {name: None for name in os.environ if name.startswith(PREFIX)}
    return CliRunner().invoke(main, ["setup", "--offline", *flags], env=unset | environment, catch_exceptions=False)


@pytest.mark.parametrize(
    ("pasted", "saved"),
    [
        ("https://bot.example.com,", "https://bot.example.com"),
        ("bot.example.com.", "https://bot.example.com"),
        ("`bot.example.com`", "https://bot.example.com"),
        ("<https://bot.example.com/>.", "https://bot.example.com"),
        ("https：//my–bot.example.com", "https://my-bot.example.com"),
        ("https://example.com/Bot", "https://example.com/Bot"),
        ("[2001:db8::1]", "https://[2001:db8::1]"),
        ("http://me:PW@bücher.example:8080", "http://me:PW@bücher.example:8080"),
    ],
)
def test_address_is_saved_without_what_was_pasted_around_it(env_file, pasted, saved):
    assert run_setup("--public-url", pasted).exit_code == 0
    assert load_settings({}, env_file).public_url == saved


@pytest.mark.parametrize(
    "pasted",
    [
        "https//bot.example.com",
        "http:/bot.example.com",
        "a.example.com,b.example.com",
        "bot..example.com",
        "me@example.com",
        "https://t.me/my_bot",
        "bot.example.com/readyz",
        "bot.example.com/hooks/",
        "bot.example.com/app/login/token",
    ],
)
def test_what_is_not_the_services_address_is_refused(env_file, pasted):
    assert "must be the service's own address" in run_setup("--public-url", pasted).output
    assert env_file.read_text() == START


@pytest.mark.parametrize(("new", "is_changed"), [("bot.example.com:443", False), ("new.example.com", True)])
def test_only_another_address_is_called_a_change(env_file, new, is_changed):
    env_file.write_text(f"{START}BOTSVC_PUBLIC_URL=https://Bot.Example.com\n")
    assert ("The address has changed" in run_setup("--public-url", new).output) == is_changed


@pytest.mark.parametrize(
    ("line", "flag", "value"), [("", "--trusted-proxies", "10.0.0.1"), ("BOTSVC_DOMAIN=a.example", "--backup-dir", "b")]
)
def test_flag_that_does_not_apply_to_the_present_way_is_refused(env_file, line, flag, value):
    env_file.write_text(START + line)
    result = run_setup(flag, value)
    assert (result.exit_code, f"{flag} does not apply" in result.output) == (2, True)
    assert env_file.read_text() == START + line


@pytest.mark.parametrize(("typed", "name"), [("Yes", "backups"), ("y", "backups"), ("$HOME/saved", "saved")])
def test_backup_folder_is_the_one_that_was_meant(env_file, tmp_path, typed, name):
    assert run_setup("--backup-dir", typed, HOME=str(tmp_path)).exit_code == 0
    assert load_settings({}, env_file).backup_dir == tmp_path / name


def test_values_pasted_above_the_examples_blank_lines_are_kept(env_file):
    env_file.write_text(f"{START}BOTSVC_HEARTBEAT_URL=http://127.0.0.1:1/x\n\nBOTSVC_ADMINS=\nBOTSVC_HEARTBEAT_URL=\n")
    assert run_setup().exit_code == 0
    settings = load_settings({}, env_file)
    assert (settings.admins, settings.heartbeat_url is not None) == ((5,), True)
