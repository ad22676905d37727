"""What runs in a service process. Each is forked from a parent that has imported this, so a start takes no seconds."""

import gc
import multiprocessing
import os
import threading
from datetime import timedelta
from functools import partial

from aiogram import methods, types

import botsvc.storage.db.lease  # noqa: F401
from botsvc.common.clock import system_clock
from botsvc.config import PREFIX
from handlers import app, cli

# aiogram builds each of these at its first use, which would fall in every child.
for model in (types.Update, types.Message, types.User, methods.SendMessage, methods.EditMessageText):
    model.model_rebuild()


def serve(folder, environment, pace, clock_error, log, sabotage):
    """`botsvc serve`, given only a clock that the campaign can set wrong, and the campaign's pace."""
    gc.freeze()
    threading.Thread(target=_end_with_the_campaign, daemon=True).start()
    # A pipe, since a limit on the size of files must hit only the database.
    for stream in (1, 2):
        os.dup2(log.fileno(), stream)
    os.chdir(folder)
    for name in [name for name in os.environ if name.upper().startswith(PREFIX)]:
        del os.environ[name]
    os.environ.update(environment)
    app.running = partial(app.running, clock=lambda: system_clock() + timedelta(seconds=clock_error.value), pace=pace)
    if sabotage:
        sabotage()
    cli.main(["serve"])


def _end_with_the_campaign():
    multiprocessing.parent_process().join()
    os._exit(1)
