"""The `botsvc` command line.

Each command imports what it needs when it runs, because aiogram alone takes seconds to load.
"""

import gc
import json
import os
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import click

from botsvc.domain.errors import Refusal
from botsvc.errors import DatabaseUnavailable, StartupError
from handlers.doctor.command import doctor
from handlers.setup.command import setup

if TYPE_CHECKING:
    from botsvc.config import Settings


class _Commands(click.Group):
    def invoke(self, context: click.Context) -> Any:
        try:
            return super().invoke(context)
        except (StartupError, Refusal) as error:
            raise click.ClickException(str(error)) from None
        except DatabaseUnavailable as error:
            raise click.ClickException(f"The database cannot be used: {error}.") from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="botsvc")
def main() -> None:
    """Trade crypto from Telegram and from TradingView alerts.

    Settings come from the environment or .env, prefixed BOTSVC_.
    """


main.add_command(doctor)
main.add_command(setup)


@main.command()
def serve() -> None:
    """Migrate the database and run the service."""
    # With its defaults, the collector takes a quarter of the time, at start and under load, rescanning classes.
    gc.set_threshold(20_000, 10, 10)

    from botsvc.setting_mistakes import check_setting_names

    settings = _settings()
    mistakes = check_setting_names(settings, os.environ, Path(".env"))

    import asyncio

    import structlog

    from botsvc.common.logs import configure_logging
    from handlers.app import running

    async def run() -> None:
        async with running(settings):
            # What exists now stays for good, so later collections can skip it.
            gc.collect()
            gc.freeze()
            await asyncio.Event().wait()

    configure_logging(settings.log_level, as_json=settings.log_format == "json")
    for mistake in mistakes:
        structlog.get_logger().warning(mistake)
    _run_until_signal(run)


@main.command()
@click.option("--once", is_flag=True, help="Play the tour, check it against the exchanges' books, and exit.")
@click.option("--port", type=click.IntRange(0, 65535), default=0, help="The chat page's port. Any free one by default.")
def demo(once: bool, port: int) -> None:
    """Run the service against simulated exchanges and Telegram."""
    from handlers.demo.command import run_demo

    if not _run_until_signal(lambda: run_demo(click.echo, once=once, page_port=port)) and once:
        raise click.Abort


@main.command()
def migrate() -> None:
    """Bring the database up to date."""
    from botsvc.storage.admin.bootstrap import database_name, migrated_engine

    settings = _settings()
    with migrated_engine(settings):
        click.echo(f"{database_name(settings)} is up to date.")


@main.command()
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
def backup(file: Path) -> None:
    """Copy the database to FILE, and verify the copy. The service may be running."""
    from botsvc.common.clock import system_clock
    from botsvc.services.maintenance.backups import back_up

    def warn(reason: str) -> None:
        click.echo(f"Warning: this backup cannot be restored without its master key. {reason}", err=True)

    rows = back_up(_settings(), file, system_clock(), on_wrong_key=warn)
    click.echo(
        f"Saved {rows:,} rows to {file}, and verified it. "
        "The master key is not in it: save that apart, or no key can be read."
    )


@main.command()
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--replace", is_flag=True, help="Set the present database aside first. It is not deleted.")
def restore(file: Path, replace: bool) -> None:
    """Restore the database from a backup. Stop the service first."""
    from botsvc.common.clock import system_clock
    from botsvc.services.maintenance import backups

    settings = _settings()
    rows, kept_in = (
        backups.replace_with_backup(settings, file, system_clock())
        if replace
        else (backups.restore(settings, file), None)
    )
    click.echo(f"Restored {rows:,} rows. Each user's entries are paused until /resume.")
    if kept_in:
        click.echo(f"The earlier database is kept in {kept_in}.")
    click.echo("Start the service now. No hook trades, not even an exit, until its owner confirms it under /hook.")
    click.echo("Invited users wait until an admin confirms them under /users.")
    if not settings.admins:
        click.echo("BOTSVC_ADMINS is not set, so open the link that the start logs to be the admin again.")


@main.command("set-aside")
def set_aside() -> None:
    """Move the database aside, so that an earlier release can restore its backup."""
    from botsvc.common.clock import system_clock
    from botsvc.services.maintenance import backups

    kept_in = backups.set_aside(_settings(), system_clock())
    done = f"The database is now kept in {kept_in}." if kept_in else "The database is already empty."
    click.echo(f"{done} Run botsvc restore FILE before the service starts again.")


@main.command("move-to-postgres")
def move_to_postgres() -> None:
    """Move the SQLite file in DATA_DIR to the PostgreSQL in DATABASE_URL."""
    from botsvc.services.maintenance import backups

    click.echo(f"Moved {backups.move_to_postgres(_settings()):,} rows. The SQLite file will no longer start.")


@main.command("rotate-key")
def rotate_key() -> None:
    """Encrypt the stored keys under a new master key. Stop the service first."""
    from botsvc.storage.admin.bootstrap import migrated_engine
    from botsvc.storage.admin.master_key import rotate

    settings = _settings()
    with migrated_engine(settings, alone=True) as engine:
        click.echo(rotate(engine, settings))


@main.command("parse-alert")
@click.argument("file", type=click.File("rb"))
def parse_alert(file: BinaryIO) -> None:
    """Print how a new hook would read an alert, as JSON. FILE may be - for standard input."""
    from botsvc.common.clock import system_clock
    from botsvc.domain.hook_rules import HookRules
    from botsvc.parsing.alerts.alert import MAX_BYTES, read_alert
    from botsvc.parsing.alerts.describe import describe

    alert = read_alert(file.read(MAX_BYTES + 1)).under(HookRules())
    alert.require_exit(alert.objection(system_clock()), lambda _: False)
    click.echo(json.dumps(describe(alert), indent=2, ensure_ascii=False))


def _settings() -> "Settings":
    from botsvc.config import load_settings

    return load_settings(os.environ, Path(".env"))


def _run_until_signal(make_coroutine: Callable[[], Coroutine[Any, Any, None]]) -> bool:
    """Run a coroutine until it ends or SIGINT, SIGTERM or SIGHUP arrives, and return whether it ended by itself.

    It is cancelled only once, so a second signal cannot interrupt its clean-up.
    """
    import asyncio
    import signal

    import sniffio

    async def run() -> bool:
        task = asyncio.create_task(make_coroutine())
        # Under nohup, SIGHUP is ignored so that the process outlives its terminal.
        hangup = () if signal.getsignal(signal.SIGHUP) is signal.SIG_IGN else (signal.SIGHUP,)
        for number in (signal.SIGINT, signal.SIGTERM, *hangup):
            asyncio.get_running_loop().add_signal_handler(number, lambda: task.cancelling() or task.cancel())
        await asyncio.wait([task])
        if not task.cancelled():
            task.result()
        return not task.cancelled()

    # httpx would otherwise detect the async library a dozen times in each request.
    sniffio.thread_local.name = "asyncio"
    return asyncio.run(run())
