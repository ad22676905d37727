"""Surveys whichever database is set, within a time limit."""

import asyncio
import threading
from concurrent.futures import Future

from botsvc.config import Settings
from botsvc.domain.amounts import duration
from botsvc.errors import StartupError
from botsvc.storage.opening import database_path, postgres_url
from handlers.doctor.contents import Survey
from handlers.doctor.findings import failure, refusal
from handlers.doctor.postgres import survey_postgres
from handlers.doctor.settings import MEND
from handlers.doctor.sqlite import survey_sqlite


async def survey_database(settings: Settings, seconds: float) -> Survey:
    outcome: Future[Survey] = Future()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            outcome.set_result(_survey(settings, seconds))
        except Exception as error:
            outcome.set_exception(error)

    # Not an executor's thread, which the exit would wait for: a frozen server or disk may never let go of it.
    threading.Thread(target=run, name="doctor-database", daemon=True).start()
    # The integrity check alone may take `seconds`.
    limit = 2 * seconds
    try:
        return await asyncio.wait_for(asyncio.wrap_future(outcome), limit)
    except TimeoutError:
        text = f"It did not answer in {duration(limit)}."
        return Survey({"Database": failure(text, "See whether its server or its disk is stalled or overloaded.")})


def _survey(settings: Settings, seconds: float) -> Survey:
    if postgres_url(settings):
        return survey_postgres(settings)
    try:
        return survey_sqlite(database_path(settings), settings.data_dir, seconds)
    except StartupError as error:
        return Survey({"Database": refusal(error, MEND)})
