"""Short runs of the fault campaign. `make faults` runs long ones."""

from contextlib import closing
from dataclasses import replace

import pytest

from tests.databases import PostgresServer
from tests.faults.campaign.faults import LATE_SECONDS
from tests.faults.campaign.report import report
from tests.faults.campaign.run import TIMINGS, Plan, run_campaign
from tests.faults.campaign.sabotage import SAFEGUARDS, break_safeguards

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
    refire_seconds=3,
    explain_seconds=2,
    arrival_seconds=LATE_SECONDS + 4,
)
SHORT = Plan(replicas=1, alerts=300, kills=4, freezes=0, seed=1, users=4, alerts_a_second=8, timings=FAST_TIMINGS)


def assert_guarantees_hold(record, findings):
    assert not findings.broken, report(record, findings)
    exercised = ("ended as orders", "filled orders", "unknown", "exit fills", "profits judged")
    assert min(findings.figures[name] for name in exercised) > 0, report(record, findings)


async def test_promises_hold_on_sqlite(tmp_path):
    record, findings = await run_campaign(SHORT, tmp_path, None)
    assert_guarantees_hold(record, findings)
    assert findings.figures["stop_loss"]


async def test_promises_hold_with_two_replicas_killed_and_frozen(tmp_path):
    with closing(PostgresServer(durable=True)) as postgres:
        record, findings = await run_campaign(replace(SHORT, replicas=2, kills=3, freezes=1), tmp_path, postgres)
    assert_guarantees_hold(record, findings)
    assert (record.counts["kills"], record.counts["freezes"]) == (3, 1)


async def test_each_check_fails_when_its_safeguard_is_broken(tmp_path):
    plan = replace(SHORT, kills=0, users=6, settle_seconds=20, sabotage=break_safeguards)
    record, findings = await run_campaign(plan, tmp_path, None)
    assert SAFEGUARDS.keys() <= findings.broken.keys(), report(record, findings)
