"""Sends a confirmed transfer, loan, loan settlement or cancellation of a withdrawal, at most once."""

from functools import partial

from botsvc.domain.errors import Refusal
from botsvc.domain.events import FundsMoved
from botsvc.domain.funds import CancelWithdrawal, FundsPayload, LoanSettlement, NewLoan, SubTransfer, Transfer
from botsvc.domain.jobs import Job
from botsvc.exchanges.funds_ports import CancelsWithdrawals, HasSubAccounts, LendsFunds, MovesFunds
from botsvc.exchanges.ports import Session
from botsvc.services.base.connections import AccountConnection
from botsvc.services.base.context import ServiceContext
from botsvc.services.execution.retries import JobRetries
from botsvc.services.execution.submitter import OrderSubmitter, finish_and_notify
from botsvc.services.risk import trading_state
from botsvc.storage.repositories import jobs


class MoveFundsExecutor:
    """Runs the jobs that move funds."""

    def __init__(self, context: ServiceContext, submitter: OrderSubmitter, retries: JobRetries) -> None:
        self._context = context
        self._submitter = submitter
        self._retries = retries

    async def run(self, account_conn: AccountConnection, job: Job, payload: FundsPayload) -> None:
        """Mark the job as begun, send its request, and notify the user of the outcome."""
        db = self._context.db
        await db.read(trading_state.check_account, account_conn.account_id, False)
        self._retries.check_can_send(job)
        if await db.write(jobs.begin, job.id):
            unknown_reason = await self._submitter.send_non_order(job, partial(_request, account_conn.session, payload))
            event = FundsMoved(
                account_conn.label, str(payload), unknown_reason, is_certain=not isinstance(payload, CancelWithdrawal)
            )
            await self._retries.write_until_stored(partial(db.write, finish_and_notify, self._context, job, event))


async def _request(session: Session, payload: FundsPayload, max_wait: float) -> None:
    match payload:
        case Transfer() if isinstance(session, MovesFunds):
            await session.transfer(payload.asset, payload.amount, payload.to, max_wait)
        case SubTransfer() if isinstance(session, HasSubAccounts):
            await session.transfer_between(
                payload.source.id, payload.target.id, payload.asset, payload.amount, max_wait
            )
        case NewLoan() if isinstance(session, LendsFunds):
            await session.lend(payload.asset, payload.amount, payload.days, max_wait)
        case LoanSettlement() if isinstance(session, LendsFunds):
            await session.settle(payload.loan_id, max_wait)
        case CancelWithdrawal() if isinstance(session, CancelsWithdrawals):
            await session.cancel_withdrawal(payload.withdrawal_id)
        case _:
            raise Refusal("The exchange's API offers no way to do that.")
