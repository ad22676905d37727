"""One log, on standard error, with secrets removed from every line."""

import logging
import sys
from typing import TextIO

import structlog

from botsvc.redaction import redact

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


def configure_logging(level: str, stream: TextIO | None = None, *, as_json: bool = False) -> None:
    stamps: list[structlog.typing.Processor] = [
        structlog.contextvars.merge_contextvars,
        structlog.stdlib.add_log_level,
        structlog.processors.TimeStamper(fmt="iso"),
    ]
    structlog.configure(
        processors=[structlog.stdlib.filter_by_level, *stamps, _RedactingFormatter.wrap_for_formatter],
        logger_factory=structlog.stdlib.LoggerFactory(),
        wrapper_class=structlog.stdlib.BoundLogger,
    )
    # The plain formatter, because the rich one prints local variables.
    text = structlog.dev.ConsoleRenderer(colors=False, exception_formatter=structlog.dev.plain_traceback)
    rendering: list[structlog.typing.Processor] = (
        [structlog.processors.format_exc_info, structlog.processors.JSONRenderer(ensure_ascii=False)]
        if as_json
        else [text]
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
