"""Runs the backup commands against a world."""

import asyncio
from contextlib import chdir

from click.testing import CliRunner

from handlers.cli import main


async def botsvc(world, *arguments, status=0, **settings):
    """Run a command with the world's settings, in the folder above its data. Return what it printed."""
    environment = world.environment | {f"BOTSVC_{name}": value for name, value in settings.items()}
    with chdir(world.folder.parent):
        result = await asyncio.to_thread(CliRunner().invoke, main, arguments, env=environment, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


async def restore_and_start(world, **settings):
    """Replace the database with saved.db, start the service on it, and return what the restore printed."""
    await world.stop()
    world.configure(**settings)
    printed = await botsvc(world, "restore", "--replace", "saved.db")
    await world.start()
    return printed
