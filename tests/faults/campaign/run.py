"""One campaign, from an empty database to its findings."""

import asyncio
import math
import random
import time
from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass, field

from botsvc.common.timings import Timings
from tests.faults.campaign.alerts import TradingView
from tests.faults.campaign.checker import Checker, Violation
from tests.faults.campaign.crashes import Crashes
from tests.faults.campaign.faults import Faults
from tests.faults.campaign.market import Market
from tests.faults.campaign.people import People
from tests.faults.campaign.record import Record, whose
from tests.faults.campaign.stage import open_stage

# The production pace, but for the exchanges' rate limits: Coinstore's allows all users together under 2 calls a second.
PACE = Timings(rate_window_share=0.1)
_CHAT_ORDERS_AN_ALERT = 0.05
_CHECK_SECONDS = 3
_UNFINISHED = """select 1 from jobs where state = 'queued' union all select 1 from orders where state = 'sending'
    union all select 1 from outbox where delivered_at is null and repeat_key is null"""
# No wait undoes these.
_FINAL = {Violation.DOUBLED, Violation.LEAK, Violation.ERROR, Violation.SLOW_MOVE}


@dataclass(frozen=True)
class Plan:
    replicas: int
    alerts: int
    kills: int
    freezes: int
    seed: int
    users: int = 10
    alerts_a_second: float = 9
    # Longer than the slowest poll, after the longest rest that follows a failure.
    settle_seconds: float = 120
    pace: Timings = field(default_factory=lambda: PACE)
    # Called in each service process as it starts, to break a safeguard.
    sabotage: Callable[[], None] | None = None


async def run_campaign(plan, folder, postgres):
    """Returns the record and the findings. The seed fixes the traffic and the faults, but not how they interleave."""

    def chance(part):
        return random.Random(f"{plan.seed} {part}")

    async with open_stage(folder, postgres, plan.replicas, plan.pace, plan.sabotage) as stage:
        await stage.admit(plan.users)
        stage.impose_limits()
        record, seconds = Record(stage), plan.alerts / plan.alerts_a_second
        faults, people = Faults(stage, record, chance("faults")), People(stage, record, chance("people"))

        async def crash():
            """The end is calm: a request can then time out, and no restart hides work that was left lying."""
            calm = min(plan.pace.placing_timeout_seconds + 5, seconds / 3)
            await Crashes(stage, record, faults, chance("crashes")).run(plan.kills, plan.freezes, seconds - calm)
            faults.hang_replies()

        async with AsyncExitStack() as stack, asyncio.TaskGroup() as background:
            stack.callback(write_down, stage, record)
            answering = background.create_task(people.answer())
            async with asyncio.TaskGroup() as flow:
                flow.create_task(TradingView(stage, record, chance("alerts")).run(plan.alerts, seconds))
                flow.create_task(people.order(round(plan.alerts * _CHAT_ORDERS_AN_ALERT), seconds))
                flow.create_task(Market(stage, record, chance("market")).run(seconds))
                flow.create_task(faults.run(seconds))
                flow.create_task(crash())
            faults.heal()
            healed_at = time.monotonic()
            findings = await settle(stage, record, plan.settle_seconds)
            findings.figures["seconds to settle"] = round(time.monotonic() - healed_at)
            answering.cancel()
        return record, findings


async def settle(stage, record, seconds, rest=_CHECK_SECONDS):
    """Checks until the service is idle and nothing is amiss that it could still put right, or the time is up.

    The time counts from when its backlog last shrank: Telegram takes only a message a second in each chat.
    """
    deadline, least = time.monotonic() + seconds, math.inf
    while time.monotonic() < deadline:
        await asyncio.sleep(rest)
        if (backlog := len(stage.database.query(_UNFINISHED))) < least:
            deadline, least = time.monotonic() + seconds, backlog
        if not backlog:
            findings = Checker(stage, record).check()
            if findings.broken.keys() <= _FINAL and not stage.database.query(_UNFINISHED):
                return findings
    return Checker(stage, record).check()


def write_down(stage, record):
    """For finding out why."""
    for number, replica in enumerate(stage.replicas):
        (stage.folder / f"replica{number}.log").write_bytes(replica.log)
    for user in (trader.user for trader in stage.traders):
        (stage.folder / f"chat{user.id}.txt").write_text("\n".join(f"{each.date} {each}" for each in user.received))
    books = [f"{each.order.created_at:.2f} {each}: {each.order.status}, {each.order.filled}" for each in record.taken]
    books += [f"{each.at:.2f} liquidated: {each.quantity} of {whose(each.account)}" for each in record.liquidations]
    (stage.folder / "books.txt").write_text("\n".join(sorted(books)))
