"""The campaign's command. On a violation it exits with 1, and keeps the cases, logs, chats and exchange orders."""

import asyncio
import gc
import shutil
import tempfile
import time
from contextlib import closing, nullcontext
from pathlib import Path

import click

from tests.databases import PostgresServer
from tests.faults.campaign.report import report
from tests.faults.campaign.run import Plan, run_campaign

_KILLS_A_FREEZE = 8


@click.command(context_settings={"show_default": True})
@click.option("--database", type=click.Choice(["sqlite", "postgres"]), default="sqlite")
@click.option("--replicas", type=click.IntRange(1, 8), default=1)
@click.option("--alerts", type=click.IntRange(1), default=2000)
@click.option("--kills", type=click.IntRange(0), default=20)
@click.option("--seed", type=int, default=1)
@click.option("--rate", type=click.FloatRange(0, min_open=True), default=Plan.alerts_a_second, help="Alerts a second.")
def main(database, replicas, alerts, kills, seed, rate):
    """Run a fault campaign. With several replicas, there is also a freeze for every eight kills."""
    if replicas > 1 and database == "sqlite":
        raise click.UsageError("Several replicas need --database postgres.")
    freezes = -(-kills // _KILLS_A_FREEZE) if replicas > 1 else 0
    plan = Plan(replicas, alerts, kills, freezes, seed, alerts_a_second=rate)
    folder, started = Path(tempfile.mkdtemp(prefix="botsvc-campaign-")), time.monotonic()
    click.echo(f"Campaign on {database}, replicas: {replicas}, seed: {seed}. Alerts flow for {alerts / rate:.0f} s.")
    # aiogram's many classes make every full garbage collection slow.
    gc.freeze()
    with closing(PostgresServer(durable=True)) if database == "postgres" else nullcontext() as postgres:
        record, findings = asyncio.run(run_campaign(plan, folder, postgres))
    click.echo(f"{report(record, findings)}\n\nIt took {time.monotonic() - started:.0f} s.")
    if findings.broken:
        cases = [f"{kind}: {case}" for kind, cases in findings.broken.items() for case in cases]
        (folder / "violations.txt").write_text("\n".join(cases))
        raise click.ClickException(f"A promise was broken. The logs, the chats and the books are in {folder}")
    shutil.rmtree(folder)


main()
