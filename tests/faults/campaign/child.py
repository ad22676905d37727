"""The entry point of a service process.

Each process is forked from a parent that has already imported this module, so it starts quickly.
"""

import gc
import multiprocessing
import os
import threading
from datetime import timedelta
from functools import partial

from aiogram import methods, types

import handlers.telegram.chat
import handlers.web.site  # noqa: F401
from botsvc.common.clock import system_clock
from botsvc.config import PREFIX
from handlers import app, cli

# aiogram builds each of these models on first use. Doing it here saves that time in every child.
for model in (types.Update, types.Message, types.User, methods.SendMessage, methods.EditMessageText):
    model.model_rebuild()


def serve(folder, environment, timings, clock_error, log, sabotage):
    """Run `botsvc serve`, changed only to use the campaign's timings and a clock that it can skew.

    `sabotage`, if given, is called first.
    """
    gc.freeze()
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    # Log to a pipe, because the file size limit that simulates a full disk must affect only the database.
    for stream in (1, 2):
        os.dup2(log.fileno(), stream)
    os.chdir(folder)
    for name in [name for name in os.environ if name.upper().startswith(PREFIX)]:
        del os.environ[name]
    os.environ.update(environment)
    app.running = partial(
        app.running, clock=lambda: system_clock() + timedelta(seconds=clock_error.value), pace=timings
    )
    if sabotage:
        sabotage()
    cli.main(["serve"])


def _exit_with_parent():
    multiprocessing.parent_process().join()
    os._exit(1)
