"""One log, on standard error, with secrets removed from every line."""

import logging
import sys
from contextlib import suppress
from typing import TextIO

import structlog

from botsvc.common.redaction import redact

# Below WARNING these print URLs, frames, updates or statement parameters, all of which can hold secrets.
_TALKATIVE = (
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


class _RedactingFormatter(structlog.stdlib.ProcessorFormatter):
    def format(self, record: logging.LogRecord) -> str:
        return redact(super().format(record))


class _Lines:
    """Our own lines go straight to the stream: the way through `logging` is slower."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, line: str) -> None:
        # A full disk or a closed pipe must not fail the work that is being logged.
        with suppress(OSError, ValueError):
            self._stream.write(f"{redact(line)}\n")
            self._stream.flush()

    debug = info = warning = error = critical = exception = write


def configure_logging(level: str, stream: TextIO | None = None, *, as_json: bool = False) -> None:
    stamps: list[structlog.typing.Processor] = [
        structlog.contextvars.merge_contextvars,
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso"),
    ]
    # The plain formatter, because the rich one prints local variables.
    text = structlog.dev.ConsoleRenderer(colors=False, exception_formatter=structlog.dev.plain_traceback)
    rendering: list[structlog.typing.Processor] = (
        [structlog.processors.format_exc_info, structlog.processors.JSONRenderer(ensure_ascii=False)]
        if as_json
        else [text]
    )
    lines = _Lines(stream or sys.stderr)
    structlog.configure(
        processors=[*stamps, *rendering],
        logger_factory=lambda *_: lines,
        wrapper_class=structlog.make_filtering_bound_logger(level),
    )
    handler = logging.StreamHandler(stream or sys.stderr)
    handler.setFormatter(
        _RedactingFormatter(
            foreign_pre_chain=stamps, processors=[_RedactingFormatter.remove_processors_meta, *rendering]
        )
    )
    logging.basicConfig(level=level.upper(), handlers=[handler], force=True)
    for name in _TALKATIVE:
        logging.getLogger(name).setLevel(logging.WARNING)
    # Left without a level, these add a handler that hides no secret. Each end of a stream is logged by its reader.
    for name in ("engineio.client", "socketio.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
