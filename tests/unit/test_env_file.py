"""How botsvc setup edits .env."""

import os

import pytest

from botsvc.config import load_settings
from botsvc.errors import StartupError
from handlers.setup.env_file import quote, save, with_changes

AWKWARD_VALUES = ["/a b/c", "/a #b", "/$HOME/${x}", "/it's", '/say "x"', "/é/₹", "/a?b=1&c=", "/a;b`c`"]


def test_other_lines_and_comments_stay_and_clashing_lines_are_commented_out():
    before = (
        "# top\r\n\r\nexport botsvc_admins = '1 # 2'  # it's us\r\nOTHER=\"a\nBOTSVC_ADMINS=3\"\nBOTSVC_ADMINS=4\n"
        "BOTSVC_TELEGRAM_TOKEN_FILE=/token\nBOTSVC_PUBLIC_URL=x # old\nBOTSVC_DATABSE_URL=x\nLAST=1"
    )
    assert with_changes(before, {"admins": "5", "telegram_token": "1:a", "public_url": "", "backup_dir": ""}) == (
        '# top\n\nBOTSVC_ADMINS=5  # it\'s us\nOTHER="a\nBOTSVC_ADMINS=3"\n# BOTSVC_ADMINS=4\n'
        "# BOTSVC_TELEGRAM_TOKEN_FILE=/token\nBOTSVC_PUBLIC_URL='' # old\nBOTSVC_DATABSE_URL=x\nLAST=1\n"
        "BOTSVC_TELEGRAM_TOKEN=1:a\n"
    )


@pytest.mark.parametrize("value", AWKWARD_VALUES)
def test_value_is_read_back_as_it_was_written(tmp_path, value):
    save(tmp_path / ".env", {"backup_dir": value})
    assert str(load_settings({}, tmp_path / ".env").backup_dir) == value


@pytest.mark.parametrize("value", ["a\nBOTSVC_ADMINS=666", "a\\b", "it's $5"])
def test_value_that_would_be_read_two_ways_is_refused(value):
    with pytest.raises(ValueError, match="cannot hold"):
        quote(value)


def test_linked_file_is_changed_in_its_own_place_and_keeps_its_owner(tmp_path):
    (real := tmp_path / "real").write_text("A=1\n")
    owner = os.geteuid() or 12345
    os.chown(real, owner, -1)
    real.chmod(0o644)
    (tmp_path / ".env").symlink_to(real)
    save(tmp_path / ".env", {"admins": "1"})
    assert real.read_text() == "A=1\nBOTSVC_ADMINS=1\n"
    assert (real.stat().st_mode & 0o777, real.stat().st_uid) == (0o600, owner)


def test_write_that_fails_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / ".env").write_text("A=1\n")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(StartupError, match="No space left"):
        save(path, {"admins": "1"})
    assert (path.read_text(), list(tmp_path.iterdir())) == ("A=1\n", [path])
