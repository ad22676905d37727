"""Warns a user as a position nears liquidation, and queues the automatic rescue that the user has chosen."""

from collections.abc import Iterator, Mapping
from datetime import datetime, timedelta
from decimal import Decimal
from functools import partial

from sqlalchemy import Connection

from botsvc.domain.amounts import ZERO
from botsvc.domain.events import MarkedPosition, RiskWarning
from botsvc.domain.exit_goals import ExitReason
from botsvc.domain.intents import MarginMode
from botsvc.domain.job_base import OrderSource
from botsvc.domain.jobs import AdjustMargin
from botsvc.domain.liquidation import LiquidationRisk, WarningState, margin_helps, next_warning_state, risk_of
from botsvc.domain.markets import MarketKind, Pair
from botsvc.domain.orders import OrderOrigin
from botsvc.domain.positions import AccountPositions, Position
from botsvc.domain.preferences import RescueMode
from botsvc.exchanges.ports import Capabilities
from botsvc.services.base.context import ServiceContext
from botsvc.services.risk.monitor_state import MonitorState, PendingWrite
from botsvc.services.risk.stale_data import STALE_DATA_SUBJECT
from botsvc.services.tracking.closes import close_position, quantity_to_close
from botsvc.services.tracking.follow_ups import AUTOMATIC_JOB_LIFETIME
from botsvc.services.tracking.trade_book import TradeBook
from botsvc.storage.repositories import jobs, outbox, positions, risk_warnings

_CROSS_SUBJECT = "cross"
# How much of a position a rescue closes.
_REDUCE_PERCENT = Decimal(50)


class LiquidationWarningCheck:
    """Measures one account's liquidation risk in one kind of market against the user's warning steps.

    A warning has a subject: either one position, or all the cross-margin positions, which share one pool of funds.
    """

    def __init__(self, context: ServiceContext, kind: MarketKind, capabilities: Capabilities) -> None:
        self._context = context
        self._kind = kind
        self._capabilities = capabilities

    def check(self, state: MonitorState, marks: Mapping[Pair, Decimal], now: datetime) -> Iterator[PendingWrite]:
        """Yield a write for each warning that changes at these marks, and one to remove those of closed positions."""
        subjects = _group_by_subject(state.exposure)
        repeat = timedelta(seconds=self._context.timings.warning_repeat_seconds)
        for subject, group in subjects.items():
            has_marks = all(each.ref.pair in marks for each in group)
            if not has_marks or (subject == _CROSS_SUBJECT and not state.exposure.pool):
                continue
            risk, before = risk_of(group[0], state.exposure, marks), state.warnings.get(subject, WarningState())
            after = next_warning_state(before, risk.percent if risk else ZERO, state.preferences.steps, now, repeat)
            if after != before:
                worst_first = sorted(
                    (MarkedPosition(each, marks[each.ref.pair]) for each in group),
                    key=lambda each: each.position.profit(each.mark),
                )
                yield partial(
                    self._record_and_warn,
                    state=state,
                    subject=subject,
                    worst_first=tuple(worst_first),
                    risk=risk,
                    before=before,
                    after=after,
                )
        if obsolete := state.warnings.keys() - subjects.keys() - {STALE_DATA_SUBJECT}:
            yield partial(risk_warnings.remove, account_id=state.account.id, kind=self._kind, subjects=obsolete)

    def _record_and_warn(
        self,
        connection: Connection,
        state: MonitorState,
        subject: str,
        worst_first: tuple[MarkedPosition, ...],
        risk: LiquidationRisk | None,
        before: WarningState,
        after: WarningState,
    ) -> None:
        """Store a warning's new state and, unless the risk has fallen, notify the user and queue any rescue."""
        account, preferences, now = state.account, state.preferences, self._context.clock()
        if after.step == before.step:
            warning_id = risk_warnings.mark_repeated(connection, account.id, self._kind, subject, now)
        else:
            warning_id = risk_warnings.save(connection, account.id, self._kind, subject, after)
            for each in worst_first:
                positions.change(connection, each.position.id, last_step=after.step)
        if warning_id is None or risk is None or after.step < before.step:
            return

        worst = worst_first[0].position
        can_add_margin = self._capabilities.changes_margin and subject != _CROSS_SUBJECT and margin_helps(worst)
        rescue: RescueMode | None = (
            preferences.rescue if after.step > before.step and after.step >= preferences.rescue_step else RescueMode.OFF
        )
        if rescue is RescueMode.TOP_UP and can_add_margin:
            jobs.add(connection, account.id, AdjustMargin(worst.ref, None), now, now + AUTOMATIC_JOB_LIFETIME)
        elif rescue is RescueMode.REDUCE and self._capabilities.closes_part:
            book = TradeBook.of(connection, self._context, account.id)
            half = quantity_to_close(book, worst.ref, _REDUCE_PERCENT)
            close_position(book, worst.ref, half, ExitReason.RESCUE, OrderSource(OrderOrigin.GUARD))
        elif rescue is not RescueMode.OFF:
            # The chosen rescue is due, but cannot be done for this position.
            rescue = None
        warning = RiskWarning(
            account=self._context.label(account),
            alarm_id=warning_id,
            positions=worst_first,
            risk=risk,
            step=after.step,
            is_last_step=after.step >= preferences.steps[-1],
            top_up=risk.top_up(preferences.steps),
            can_add_margin=can_add_margin,
            can_close_part=self._capabilities.closes_part,
            rescue=rescue,
        )
        outbox.add_replacing(connection, account.user_id, warning, now, f"risk {account.id} {self._kind} {subject}")


def _group_by_subject(exposure: AccountPositions) -> dict[str, list[Position]]:
    subjects: dict[str, list[Position]] = {}
    for position in exposure.positions:
        subject = _CROSS_SUBJECT if position.terms.mode is MarginMode.CROSS else f"position {position.id}"
        subjects.setdefault(subject, []).append(position)
    return subjects
