"""The `botsvc doctor` command. Like the other commands, it imports what it needs only when it runs."""

import os
from pathlib import Path

import click


@click.command()
@click.option(
    "--timeout",
    type=click.IntRange(1, 600),
    default=8,
    show_default=True,
    metavar="SECONDS",
    help="How long to wait for each answer.",
)
def doctor(timeout: int) -> None:
    """Check the set-up, and say how to mend what is wrong.

    It changes nothing, so the service may be running. It exits 1 on any failure.
    """
    import asyncio

    from botsvc.common.clock import system_clock
    from botsvc.common.logs import configure_logging
    from handlers.doctor.all_checks import run_checks
    from handlers.doctor.findings import Level, report

    configure_logging("error")
    # Print before the loop closes, because closing waits for any DNS lookup that hangs.
    with asyncio.Runner() as runner:
        findings = runner.run(run_checks(os.environ, Path(".env"), system_clock, timeout))
        click.echo(report(findings))
    if any(each.level is Level.FAILURE for each in findings.values()):
        raise click.exceptions.Exit(1)
