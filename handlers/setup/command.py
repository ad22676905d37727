"""The `botsvc setup` command. Like the other commands, it imports what it needs only when it runs."""

import os
import sys
from pathlib import Path
from typing import Any, BinaryIO

import click

from handlers.doctor.command import doctor
from handlers.setup.options import Options

_MAX_TOKEN_FILE_BYTES = 4096


@click.command()
@click.option("--token-file", type=click.File("rb"), help="A file that holds the bot token, or - for standard input.")
@click.option("--token", help="The bot token. Other users can see it in the process list: prefer --token-file.")
@click.option("--admins", "--admin", metavar="IDS", help="Telegram user ids, separated by commas, or none.")
@click.option("--learn-admin", is_flag=True, help="Print a one-time link, and add whoever opens it to the admins.")
@click.option("--remove-webhook", is_flag=True, help="Remove a webhook that keeps the admin's message from arriving.")
@click.option(
    "--wait",
    type=click.IntRange(1, 3600),
    default=180,
    show_default=True,
    metavar="SECONDS",
    help="How long to wait for the admin's message.",
)
@click.option(
    "--reach",
    type=click.Choice(["compose", "proxy", "tunnel", "chat"], case_sensitive=False),
    help="How the service is reached. For systemd with Caddy, choose proxy.",
)
@click.option("--domain", metavar="NAME", help="The server's DNS name, for Compose.")
@click.option("--public-url", metavar="URL", help="The address of the proxy or the tunnel.")
@click.option("--trusted-proxies", metavar="ADDRESSES", help="Where the proxy or tunnel connects from.")
@click.option("--heartbeat-url", metavar="URL", help="The URL that a monitor expects to be called, or none.")
@click.option("--backup-dir", metavar="FOLDER", help="The folder for daily backups, or none.")
@click.option("--no-input", is_flag=True, help="Ask nothing, even in a terminal.")
@click.option("--no-doctor", is_flag=True, help="Do not run botsvc doctor at the end.")
@click.option("--offline", is_flag=True, help="Use no network: skip the token check and botsvc doctor.")
@click.pass_context
def setup(
    context: click.Context, /, token_file: BinaryIO | None, no_input: bool, no_doctor: bool, **flags: Any
) -> None:
    """Ask for the settings, write .env, and check the result.

    Run it again to change them: the present values are the defaults. A flag answers its question. With no terminal it
    asks nothing, and keeps whatever no flag changes.
    """
    from botsvc.common.text import decode
    from handlers.setup.steps import run_setup

    if token_file:
        if flags["token"] is not None:
            raise click.UsageError("Give --token or --token-file, not both.")
        flags["token"] = decode(token_file.read(_MAX_TOKEN_FILE_BYTES))
    options = Options(**flags)
    if options.reach or options.domain:
        options.refuse_flags_that_do_not_apply(options.reach or "compose")
    is_interactive = not no_input and all(stream and stream.isatty() for stream in (sys.stdin, sys.stdout))
    next_steps = run_setup(options, os.environ, Path(".env"), is_interactive=is_interactive)
    try:
        if not (no_doctor or options.offline):
            click.echo("\nChecking with botsvc doctor. Some warnings are normal before the first start.\n")
            context.invoke(doctor)
    finally:
        click.echo(f"\n{next_steps}")
