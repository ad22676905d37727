"""Checks the configured database, SQLite or PostgreSQL, within a time limit."""

import asyncio
import threading
from concurrent.futures import Future

from botsvc.config import Settings
from botsvc.domain.amounts import duration
from botsvc.errors import StartupError
from botsvc.storage.admin.bootstrap import database_path, postgres_url
from botsvc.storage.db.sqlite import require_supported_version
from handlers.doctor.database_contents import DatabaseCheck
from handlers.doctor.findings import failure, startup_failure
from handlers.doctor.postgres import check_postgres
from handlers.doctor.settings import SETTINGS_FIX
from handlers.doctor.sqlite import check_sqlite


async def check_database(settings: Settings, seconds: float) -> DatabaseCheck:
    """Run the database check in a thread, and report a failure if it takes more than twice `seconds`."""
    outcome: Future[DatabaseCheck] = Future()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            outcome.set_result(_inspect_database(settings, seconds))
        except Exception as error:
            outcome.set_exception(error)

    # Use a daemon thread: exit waits for an executor's threads, and a frozen server or disk can block one forever.
    threading.Thread(target=run, name="doctor-database", daemon=True).start()
    # The integrity check alone may take `seconds`.
    limit = 2 * seconds
    try:
        return await asyncio.wait_for(asyncio.wrap_future(outcome), limit)
    except TimeoutError:
        text = f"It did not answer in {duration(limit)}."
        return DatabaseCheck(
            {"Database": failure(text, "See whether its server or its disk is stalled or overloaded.")}
        )


def _inspect_database(settings: Settings, seconds: float) -> DatabaseCheck:
    """Run the blocking check for the configured kind of database."""
    if postgres_url(settings):
        return check_postgres(settings)
    try:
        require_supported_version()
        return check_sqlite(database_path(settings), settings.data_dir, seconds)
    except StartupError as error:
        return DatabaseCheck({"Database": startup_failure(error, SETTINGS_FIX)})
