"""Breaks the service's safeguards on purpose, inside a service process, to show that each check can fail.

Several are broken only on some accounts, so that one break does not hide another.
"""

from dataclasses import replace
from decimal import Decimal

from botsvc.domain.events import ExitOutcome
from botsvc.domain.exit_prices import BookTop, Evidence
from botsvc.domain.markets import MarketKind
from botsvc.exchanges.errors import NoAnswer, NotSent
from botsvc.services.execution.submitter import OrderSubmitter
from botsvc.services.exits import stop_monitor
from botsvc.services.exits.attempts import ExitAttempts
from botsvc.services.reconciliation.unknown_orders import UnknownOrderResolver
from botsvc.services.tracking import trade_fills
from botsvc.services.tracking.order_tracker import OrderTransaction
from botsvc.services.webhooks import admission
from tests.faults.campaign.findings import Violation


def resend_unanswered_orders():
    request = OrderSubmitter._request

    async def take_no_answer_for_not_sent(self, account_conn, *more):
        outcomes = await request(self, account_conn, *more)
        if account_conn.user_id % 2:
            return outcomes
        return {key: NotSent(str(each)) if isinstance(each, NoAnswer) else each for key, each in outcomes.items()}

    OrderSubmitter._request = take_no_answer_for_not_sent


def lose_an_accounts_jobs():
    add_job = admission.jobs.add

    def add_unless_first(connection, account_id, *more, **named):
        return None if account_id == 1 else add_job(connection, account_id, *more, **named)

    admission.jobs.add = add_unless_first


def drop_some_notifications():
    notify = OrderTransaction._queue_notification

    def notify_only_some(self, event):
        if event.order.id % 4 or not event.order.is_entry:
            notify(self, event)

    OrderTransaction._queue_notification = notify_only_some


def give_up_on_exits():
    """End some users' exits without an order. No goal is left, so only the exchange's books show them."""
    send = ExitAttempts._send

    async def give_up(self, exit_, *more):
        if exit_.account_conn.user_id % 3:
            return await send(self, exit_, *more)
        await self._db.write(self._end, exit_, ExitOutcome.CANCELLED, None)
        return False

    ExitAttempts._send = give_up


def sell_savings():
    send = ExitAttempts._send

    async def sell_double(self, exit_, plan, *more):
        if plan.pair.kind is MarketKind.SPOT and exit_.account_conn.user_id % 3 == 1:
            plan = replace(plan, quantity=plan.quantity * 2)
        return await send(self, exit_, plan, *more)

    ExitAttempts._send = sell_double


def believe_any_price():
    """Fire a stop on the best bid alone, or on one print, wherever the mark is."""

    def stop_evidence(self, level, witness, *, is_mark):
        is_reached = self.near is None or self.is_past(level, self.near) or self.is_past(level, witness)
        return Evidence.AGREED if is_reached else Evidence.NONE

    BookTop.stop_evidence = stop_evidence
    stop_monitor._calm_band = lambda armed: (Decimal(0), Decimal(0))


def leave_unknown_orders_to_people():
    async def check(self):
        pass

    UnknownOrderResolver.check = check


def tell_profit_before_fees():
    result_of = trade_fills.result_of

    def before_fees(trades):
        return result_of(replace(trade, result=replace(trade.result, fees=0)) for trade in trades)

    trade_fills.result_of = before_fees


# Each check, and how its safeguard is broken.
SAFEGUARDS = {
    Violation.DOUBLED: resend_unanswered_orders,
    Violation.NO_OUTCOME: lose_an_accounts_jobs,
    Violation.FILL_UNTOLD: drop_some_notifications,
    Violation.EXIT_OPEN: give_up_on_exits,
    Violation.NOT_OWNED: sell_savings,
    Violation.FALSE_STOP: believe_any_price,
    Violation.BLOCKED: leave_unknown_orders_to_people,
    Violation.PROFIT_WRONG: tell_profit_before_fees,
}


def break_safeguards():
    for break_one in SAFEGUARDS.values():
        break_one()
