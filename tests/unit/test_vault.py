import io
import logging

import pytest
import socketio
import structlog

from botsvc.common.logs import configure_logging
from botsvc.common.vault import Vault, VaultError
from botsvc.exchanges.ports import Credentials

KEY = bytes(range(32))
CREDENTIALS = Credentials("the-api-key-1", "the-api-secret-2")
# Sealed by the first release.
STORED = "v1.c1fd79adb294.yjWp4cEjEXFwSYzv9wdoiwXq7Kv6mbxnaQyLeVxBbsM7XbPLgPTFr6j6av4xurDGsSUZqKS49txMewUaXZGvhb4="


def test_key_sealed_by_the_first_release_opens():
    assert Vault(KEY).open(STORED, 7, 3) == CREDENTIALS


def test_each_sealing_differs_and_names_its_master_key():
    vault = Vault(KEY)
    first, second = vault.seal(CREDENTIALS, 7, 3), vault.seal(CREDENTIALS, 7, 3)
    assert first != second
    assert first.split(".")[1] == vault.key_id != Vault(bytes(32)).key_id
    assert vault.open(second, 7, 3) == CREDENTIALS


@pytest.mark.parametrize(
    ("key", "stored", "user_id", "account_id"),
    [
        (KEY, STORED, 8, 3),
        (KEY, STORED, 7, 4),
        (bytes(32), STORED, 7, 3),
        (KEY, STORED[:30] + STORED[30:40].swapcase() + STORED[40:], 7, 3),
        (KEY, STORED[:20], 7, 3),
    ],
)
def test_sealed_key_opens_for_nobody_else_and_not_if_altered(key, stored, user_id, account_id):
    with pytest.raises(VaultError):
        Vault(key).open(stored, user_id, account_id)


def test_log_hides_secrets_whoever_writes_them():
    stream = io.StringIO()
    configure_logging("debug", stream)
    logging.getLogger("aiohttp.server").error("POST /hooks/tradingview/t0ken from /bot12:abc/getMe")
    structlog.get_logger().error("failed", exc_info=ValueError(f"bad {CREDENTIALS.secret}"), key=CREDENTIALS.key)
    assert stream.getvalue().count("[hidden]") == 4
    assert "the-api" not in stream.getvalue() + repr(CREDENTIALS)


def test_stream_library_gets_no_log_handler_of_its_own():
    configure_logging("debug", io.StringIO())
    client = socketio.AsyncClient(handle_sigint=False)
    # It adds one only to a logger that has no level, and then sets ERROR.
    assert client.logger.level == client.eio.logger.level == logging.CRITICAL


def test_log_that_cannot_be_written_raises_no_error():
    class FullDisk(io.StringIO):
        def flush(self):
            raise OSError("No space left on device")

    configure_logging("info", stream := FullDisk())
    structlog.get_logger().debug("hidden")
    structlog.get_logger().info("100% stored")
    configure_logging("info", io.StringIO())
    assert [line.partition("] ")[2].strip() for line in stream.getvalue().splitlines()] == ["100% stored"]
