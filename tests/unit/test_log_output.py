"""A log that cannot be written must not stop, block or fail the service."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from botsvc.common.log_output import LogOutput

# Logs 2 MB, far more than a pipe holds.
PROGRAM = """
import logging, structlog
from botsvc.common.logs import configure_logging
configure_logging("info")
for number in range(1000):
    structlog.get_logger().info("x" * 1000)
    logging.getLogger("library").warning("y" * 1000)
print("done", flush=True)
"""


def run(stderr, **options):
    root = Path(__file__).parents[2]
    return subprocess.run(
        [sys.executable, "-B", "-E", "-c", PROGRAM],
        cwd=root,
        stdout=subprocess.PIPE,
        stderr=stderr,
        timeout=60,
        **options,
    )


def test_log_on_a_full_disk_neither_crashes_the_process_nor_spoils_its_exit_status(tmp_path):
    resource = pytest.importorskip("resource")
    with (tmp_path / "log").open("wb") as log:
        result = run(log, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)))
    assert (result.returncode, result.stdout, (tmp_path / "log").stat().st_size) == (0, b"done\n", 100)


def test_log_that_nobody_reads_does_not_block_the_process():
    reader, writer = os.pipe()
    try:
        result = run(writer)
    finally:
        os.close(reader)
        os.close(writer)
    assert (result.returncode, result.stdout) == (0, b"done\n")


def test_lines_are_kept_whole_and_in_order_until_the_backlog_is_full_and_the_rest_are_counted():
    reader, writer = os.pipe()
    os.set_blocking(reader, False)
    output, lines, read = LogOutput(writer), [f"{number:0999}\n" for number in range(2000)], b""
    with os.fdopen(reader, "rb", buffering=0) as pipe, os.fdopen(writer, "wb"):
        for line in lines:
            output.write(line)
            output.flush()
        assert output.take_dropped() == 0
        while piece := pipe.read(1 << 16):
            read += piece
            output.flush()
    dropped = output.take_dropped()
    assert 0 < dropped < 1000
    assert read.decode() == "".join(lines[:-dropped])
