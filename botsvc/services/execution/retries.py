"""Deadlines and retries for the steps of a job."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

import structlog

from botsvc.domain.errors import Refusal
from botsvc.domain.jobs import Job
from botsvc.errors import DatabaseUnavailable
from botsvc.exchanges.errors import NoAnswer, NotSent
from botsvc.services.base.context import ServiceContext

log = structlog.get_logger()

T = TypeVar("T")

# A request waits at most this long for the rate limiter. Then it is checked again that it is still wanted.
_MAX_RATE_LIMIT_WAIT_SECONDS = 2


class JobRetries:
    """Retries a job's steps while the job is fresh, this replica owns the account, and the service is not stopping."""

    def __init__(self, context: ServiceContext) -> None:
        self._context = context
        self.stopping = asyncio.Event()

    def seconds_left(self, job: Job) -> float:
        return (job.expires_at - self._context.clock()).total_seconds()

    def is_leaving(self, job: Job) -> bool:
        """Return whether the service is stopping, or another replica is waiting to take over the job's account."""
        return self.stopping.is_set() or job.account_id not in self._context.shards.owned

    def rate_limit_wait_seconds(self, job: Job | None) -> float:
        """Return how long the next request may wait for the rate limiter. Raise NotSent without the lease."""
        self.require_lease()
        return min(self.seconds_left(job), _MAX_RATE_LIMIT_WAIT_SECONDS) if job else _MAX_RATE_LIMIT_WAIT_SECONDS

    def require_lease(self) -> None:
        """Raise NotSent if this replica may have lost its lease.

        It is called again just as a request leaves, because the replica may have frozen while it waited for the rate
        limiter or a connection.
        """
        if not self._context.shards.holds_lease:
            raise NotSent("The service had lost its database.")

    def check_can_send(self, job: Job) -> None:
        """Raise DatabaseUnavailable if the lease may be lost, or a Refusal if the job has expired."""
        if not self._context.shards.holds_lease:
            raise DatabaseUnavailable("this replica may have lost its accounts")
        if self.seconds_left(job) <= 0:
            raise Refusal(
                "It could not be sent in time, and the price may have moved. Send it again if you still want it."
            )

    async def retry(
        self, job: Job, step: Callable[[], Awaitable[T]], on: tuple[type[Exception], ...] = (NotSent, NoAnswer)
    ) -> T:
        """Run a step, and retry it on the errors in `on` until the job expires or the service stops.

        A step that must not happen twice may be retried only on NotSent.
        """
        failures = 0
        while True:
            try:
                return await step()
            except on:
                failures += 1
                if not await self.wait_before_retry(job, failures):
                    raise
                # Nothing watches the account's stops until it is handed over. The job stays queued for its next owner.
                if NoAnswer in on and self.is_leaving(job):
                    raise DatabaseUnavailable("this replica is handing the account over") from None

    async def wait_before_retry(self, job: Job, failures: int) -> bool:
        """Back off, and return whether to retry: False if the job would expire first or the service is stopping."""
        delay = self._context.timings.soon(failures)
        if self.seconds_left(job) <= delay:
            return False
        with suppress(TimeoutError):
            async with asyncio.timeout(delay):
                await self.stopping.wait()
        return not self.stopping.is_set() and self.seconds_left(job) > 0

    async def write_until_stored(self, write: Callable[[], Awaitable[None]]) -> None:
        """Retry a database write for as long as the database is unavailable.

        The exchange's reply exists only in memory, so giving up would lose it.
        """
        failures = 0
        while True:
            try:
                return await write()
            except DatabaseUnavailable as error:
                failures += 1
                log.warning("cannot record an outcome yet", reason=str(error))
                await asyncio.sleep(self._context.timings.soon(failures))
