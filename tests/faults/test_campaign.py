"""Short runs of the fault campaign. `make faults` runs long ones."""

from contextlib import closing
from dataclasses import replace

import pytest

from botsvc.exchanges.errors import NoAnswer, NotSent
from botsvc.services.execution import submitter
from botsvc.services.tracking import order_tracker
from botsvc.services.webhooks import admission
from tests.databases import PostgresServer
from tests.faults.campaign.checker import Violation
from tests.faults.campaign.report import report
from tests.faults.campaign.run import TIMINGS, Plan, run_campaign

pytestmark = pytest.mark.campaign

FAST_TIMINGS = replace(
    TIMINGS,
    streaming_idle_seconds=3,
    streaming_open_seconds=3,
    polling_idle_seconds=3,
    unused_seconds=3,
    sweep_seconds=5,
    retry_cap_seconds=3,
    placing_timeout_seconds=4,
    lease_seconds=4,
)
SHORT = Plan(replicas=1, alerts=200, kills=4, freezes=0, seed=1, users=4, alerts_a_second=8, timings=FAST_TIMINGS)


def assert_guarantees_hold(record, findings):
    assert not findings.broken, report(record, findings)
    assert min(findings.figures[name] for name in ("ended as orders", "filled orders", "unknown")) > 0


async def test_promises_hold_on_sqlite(tmp_path):
    assert_guarantees_hold(*await run_campaign(SHORT, tmp_path, None))


async def test_promises_hold_with_two_replicas_killed_and_frozen(tmp_path):
    pytest.importorskip("pgserver")
    with closing(PostgresServer(durable=True)) as postgres:
        record, findings = await run_campaign(replace(SHORT, replicas=2, kills=3, freezes=1), tmp_path, postgres)
    assert_guarantees_hold(record, findings)
    assert (record.counts["kills"], record.counts["freezes"]) == (3, 1)


def break_three_safeguards():
    request, notify, add_job = (
        submitter.OrderSubmitter._request,
        order_tracker.OrderTransaction._queue_notification,
        admission.jobs.add,
    )

    async def take_no_answer_for_not_sent(self, connection, job, plans):
        outcomes = await request(self, connection, job, plans)
        return {key: NotSent(str(each)) if isinstance(each, NoAnswer) else each for key, each in outcomes.items()}

    def notify_only_some(self, event):
        if event.order.id % 4:
            notify(self, event)

    def lose_an_accounts_jobs(connection, account_id, *more, **named):
        return None if account_id == 1 else add_job(connection, account_id, *more, **named)

    submitter.OrderSubmitter._request, order_tracker.OrderTransaction._queue_notification = (
        take_no_answer_for_not_sent,
        notify_only_some,
    )
    admission.jobs.add = lose_an_accounts_jobs


async def test_checker_catches_a_service_whose_safeguards_are_broken(tmp_path):
    plan = replace(SHORT, kills=0, settle_seconds=8, sabotage=break_three_safeguards)
    _, findings = await run_campaign(plan, tmp_path, None)
    assert {Violation.DOUBLED, Violation.NO_OUTCOME, Violation.FILL_UNTOLD} <= findings.broken.keys()
