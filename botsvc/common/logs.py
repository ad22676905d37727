"""Configures logging to standard error, with secrets redacted from every line."""

import atexit
import logging
import sys
from contextlib import suppress
from typing import TextIO

import structlog

from botsvc.common.log_output import LogOutput
from botsvc.common.redaction import redact

# Below WARNING these print URLs, frames, updates or statement parameters, all of which can hold secrets.
_VERBOSE_LIBRARIES = (
    "aiogram",
    "aiohttp",
    "alembic",
    "asyncio",
    "engineio",
    "httpcore",
    "httpx",
    "matplotlib",
    "psycopg",
    "socketio",
    "sqlalchemy",
)
_EXIT_WAIT_SECONDS = 1


class _RedactingFormatter(structlog.stdlib.ProcessorFormatter):
    def format(self, record: logging.LogRecord) -> str:
        return redact(super().format(record))


class _StreamLogger:
    """Writes structlog's lines straight to the stream, which is faster than going through `logging`."""

    def __init__(self, stream: TextIO | LogOutput) -> None:
        self._stream = stream

    def write(self, line: str) -> None:
        # A full disk or a closed pipe must not fail the work that is being logged.
        with suppress(OSError, ValueError):
            self._stream.write(f"{redact(line)}\n")
            self._stream.flush()
        if isinstance(self._stream, LogOutput) and (dropped := self._stream.take_dropped()):
            structlog.get_logger().warning("log lines were lost while the log could not be written", lines=dropped)

    debug = info = warning = error = critical = exception = write


def configure_logging(level: str, stream: TextIO | None = None, *, as_json: bool = False) -> None:
    """Send the service's and its libraries' logs to `stream`, or to standard error, as redacted text or JSON."""
    annotators: list[structlog.typing.Processor] = [
        structlog.contextvars.merge_contextvars,
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso"),
    ]
    # The plain formatter, because the rich one prints local variables.
    console = structlog.dev.ConsoleRenderer(colors=False, exception_formatter=structlog.dev.plain_traceback)
    rendering: list[structlog.typing.Processor] = (
        [structlog.processors.format_exc_info, structlog.processors.JSONRenderer(ensure_ascii=False)]
        if as_json
        else [console]
    )
    output = stream or _standard_error()
    logger = _StreamLogger(output)
    structlog.configure(
        processors=[*annotators, *rendering],
        logger_factory=lambda *_: logger,
        wrapper_class=structlog.make_filtering_bound_logger(level),
    )
    handler = logging.StreamHandler(output)
    handler.setFormatter(
        _RedactingFormatter(
            foreign_pre_chain=annotators, processors=[_RedactingFormatter.remove_processors_meta, *rendering]
        )
    )
    logging.basicConfig(level=level.upper(), handlers=[handler], force=True)
    for name in _VERBOSE_LIBRARIES:
        logging.getLogger(name).setLevel(logging.WARNING)
    # Without an explicit level, these loggers add their own handler, which redacts nothing. Silencing them loses
    # nothing, since the code that reads a stream logs each disconnection.
    for name in ("engineio.client", "socketio.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)


def _standard_error() -> TextIO | LogOutput:
    """Return standard error as a stream that never blocks, unless a program has replaced it with its own."""
    if sys.__stderr__ is None or sys.stderr is not sys.__stderr__:
        return sys.stderr
    output = LogOutput(sys.__stderr__.fileno())
    atexit.register(output.drain, _EXIT_WAIT_SECONDS)
    return output
