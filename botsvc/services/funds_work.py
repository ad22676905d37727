"""Sends a confirmed transfer, loan or settlement, once."""

from functools import partial

from botsvc.domain.errors import Refusal
from botsvc.domain.events import FundsMoved
from botsvc.domain.funds import FundsWork, NewLoan, Recall, Settlement, SubTransfer, Transfer
from botsvc.domain.work import Job
from botsvc.exchanges.funds_ports import CancelsWithdrawals, HasSubAccounts, LendsFunds, MovesFunds
from botsvc.exchanges.ports import Session
from botsvc.services import gate
from botsvc.services.core import Core
from botsvc.services.links import Link
from botsvc.services.retries import JobRetries
from botsvc.services.sending import Sender, conclude
from botsvc.storage import jobs


class FundsWorker:
    def __init__(self, core: Core, sender: Sender, retries: JobRetries) -> None:
        self._core = core
        self._sender = sender
        self._retries = retries

    async def run(self, link: Link, job: Job, work: FundsWork) -> None:
        db = self._core.db
        await db.read(gate.check_account, link.account_id, False)
        self._retries.require_time(job)
        if await db.write(jobs.begin, job.id):
            doubt = await self._sender.send_other(job, partial(_request, link.session, work))
            event = FundsMoved(link.label, str(work), doubt, is_certain=not isinstance(work, Recall))
            await self._retries.insist(partial(db.write, conclude, self._core, job, event))


async def _request(session: Session, work: FundsWork, max_wait: float) -> None:
    match work:
        case Transfer() if isinstance(session, MovesFunds):
            await session.transfer(work.asset, work.amount, work.to, max_wait)
        case SubTransfer() if isinstance(session, HasSubAccounts):
            await session.transfer_between(work.source.id, work.target.id, work.asset, work.amount, max_wait)
        case NewLoan() if isinstance(session, LendsFunds):
            await session.lend(work.asset, work.amount, work.days, max_wait)
        case Settlement() if isinstance(session, LendsFunds):
            await session.settle(work.loan_id, max_wait)
        case Recall() if isinstance(session, CancelsWithdrawals):
            await session.cancel_withdrawal(work.withdrawal_id)
        case _:
            raise Refusal("The exchange's API offers no way to do that.")
