"""Runs one campaign, from an empty database to its findings."""

import asyncio
import math
import random
import time
from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass, field

from botsvc.common.timings import Timings
from tests.faults.campaign.alerts import TradingView
from tests.faults.campaign.chat_users import ChatUsers
from tests.faults.campaign.checker import Checker
from tests.faults.campaign.crashes import Crashes
from tests.faults.campaign.environment import open_environment
from tests.faults.campaign.faults import LATE_SECONDS, Faults
from tests.faults.campaign.findings import Violation
from tests.faults.campaign.hand_trades import HandTrades
from tests.faults.campaign.market import MarketActivity
from tests.faults.campaign.record import Record, describe_account
from tests.faults.campaign.rough_books import RoughBooks

# The production timings, except for the exchanges' rate limits: Coinstore allows under 2 calls a second for all users
# together.
TIMINGS = Timings(rate_window_share=0.1)
_CHAT_ORDERS_AN_ALERT = 0.05
_CHECK_SECONDS = 3
_UNFINISHED = """select 1 from jobs where state = 'queued' union all select 1 from orders where state = 'sending'
    union all select 1 from outbox where delivered_at is null and repeat_key is null"""
# Violations that waiting cannot undo.
_FINAL = {
    Violation.DOUBLED,
    Violation.LEAK,
    Violation.ERROR,
    Violation.SLOW_MOVE,
    Violation.NOT_OWNED,
    Violation.FALSE_STOP,
    Violation.PROFIT_WRONG,
}
# Violations that are judged when the calm ends, however long the notifications take after that.
_TIMED = (Violation.EXIT_OPEN, Violation.BLOCKED)


@dataclass(frozen=True)
class Plan:
    """The size, seed and timings of a campaign."""

    replicas: int
    alerts: int
    kills: int
    freezes: int
    seed: int
    users: int = 10
    alerts_a_second: float = 9
    # The length of the calm after the faults. Longer than the slowest poll plus the longest backoff after a failure.
    settle_seconds: float = 120
    timings: Timings = field(default_factory=lambda: TIMINGS)
    # Called in each service process as it starts, to break a safeguard.
    sabotage: Callable[[], None] | None = None


async def run_campaign(plan, folder, postgres):
    """Run a campaign, and return its record and its findings.

    The seed fixes the traffic and the faults, but not how they interleave.
    """

    def seeded(part):
        return random.Random(f"{plan.seed} {part}")

    async with open_environment(folder, postgres, plan.replicas, plan.timings, plan.sabotage) as env:
        await env.add_traders(plan.users)
        env.impose_limits()
        record, seconds = Record(env), plan.alerts / plan.alerts_a_second
        faults, chat_users = Faults(env, record, seeded("faults")), ChatUsers(env, record, seeded("people"))

        async def crash():
            """Run the kills and freezes, but leave the end of the campaign free of them.

            A request then has time to time out, and no restart hides a job that the service had left unprocessed.
            """
            calm = min(plan.timings.placing_timeout_seconds + 5, seconds / 3)
            await Crashes(env, record, faults, seeded("crashes")).run(plan.kills, plan.freezes, seconds - calm)
            faults.hang_replies()

        async with AsyncExitStack() as stack, asyncio.TaskGroup() as background:
            stack.callback(save_artifacts, env, record)
            answering = background.create_task(chat_users.answer())
            async with asyncio.TaskGroup() as flow:
                flow.create_task(TradingView(env, record, seeded("alerts")).run(plan.alerts, seconds))
                flow.create_task(chat_users.order(round(plan.alerts * _CHAT_ORDERS_AN_ALERT), seconds))
                flow.create_task(MarketActivity(record, seeded("market")).run(seconds))
                flow.create_task(RoughBooks(record, seeded("books")).run(seconds))
                flow.create_task(HandTrades(env, record, seeded("hands")).run(seconds))
                flow.create_task(faults.run(seconds))
                flow.create_task(crash())
            faults.heal()
            healed_at = time.monotonic()
            findings = await wait_for_findings(env, record, plan.settle_seconds)
            findings.figures["seconds to settle"] = round(time.monotonic() - healed_at)
            answering.cancel()
        return record, findings


async def wait_for_findings(env, record, seconds, interval=_CHECK_SECONDS):
    """Check repeatedly, and return the findings once waiting cannot improve them or the time is up.

    That is when the service is idle and no violation is left that it could still correct. Exits and unknown orders
    have `seconds` from now. For the rest, the time counts from when the backlog last shrank, because Telegram accepts
    only one message a second in each chat.
    """
    calm_ends = deadline = time.monotonic() + seconds
    smallest, overdue = math.inf, {}

    def check():
        findings = Checker(env, record).check()
        findings.violations |= overdue
        return findings

    await asyncio.sleep(LATE_SECONDS - interval)
    while time.monotonic() < deadline:
        await asyncio.sleep(interval if overdue else min(interval, calm_ends - time.monotonic()))
        if not overdue and time.monotonic() >= calm_ends:
            violations = check().violations
            overdue = {kind: violations[kind] for kind in _TIMED}
        if (backlog := len(env.database.query(_UNFINISHED))) < smallest:
            deadline, smallest = time.monotonic() + seconds, backlog
        if not backlog:
            findings = check()
            if findings.broken.keys() <= _FINAL | overdue.keys() and not env.database.query(_UNFINISHED):
                return findings
    return check()


def save_artifacts(env, record):
    """Write the logs, the chats, and the exchanges' orders and prices to files, for debugging a violation."""
    for number, replica in enumerate(env.replicas):
        (env.folder / f"replica{number}.log").write_bytes(replica.log)
    for user in (trader.user for trader in env.traders):
        (env.folder / f"chat{user.id}.txt").write_text("\n".join(f"{each.date} {each}" for each in user.received))
    lines = [
        f"{each.order.created_at:.2f} {each}: {each.order.status}, {each.order.filled}"
        for each in record.exchange_orders
    ]
    lines += [
        f"{each.at:.2f} liquidated: {each.quantity} of {describe_account(each.account)}" for each in record.liquidations
    ]
    lines += [
        f"{fill.at:.2f} fill: {fill.quantity} at {fill.price} of {each}"
        for each in record.exchange_orders
        for fill in each.order.trades
    ]
    lines += [f"{each.sent_at:.2f} asked: {each}" for each in record.intents]
    lines += [f"{at:.2f} {event}" for market in record.prices.markets for at, event in market.events]
    (env.folder / "books.txt").write_text("\n".join(sorted(lines)))
