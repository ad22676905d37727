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

# A request waits this long for its rate limit before it is asked again whether it is still wanted.
_TURN_SECONDS = 2


class JobRetries:
    """Retries a job's steps while the job is fresh, this replica owns the account, and the service is not stopping."""

    def __init__(self, context: ServiceContext) -> None:
        self._context = context
        self.stopping = asyncio.Event()

    def seconds_left(self, job: Job) -> float:
        return (job.expires_at - self._context.clock()).total_seconds()

    def rate_limit_wait_seconds(self, job: Job) -> float:
        self.require_lease()
        return min(self.seconds_left(job), _TURN_SECONDS)

    def require_lease(self) -> None:
        """Asked again as a request leaves: a replica may have frozen while it waited for a turn or a connection."""
        if not self._context.shards.is_sure:
            raise NotSent("The service had lost its database.")

    def check_can_send(self, job: Job) -> None:
        if not self._context.shards.is_sure:
            raise DatabaseUnavailable("this replica may have lost its accounts")
        if self.seconds_left(job) <= 0:
            raise Refusal(
                "It could not be sent in time, and the price may have moved. Send it again if you still want it."
            )

    async def retry(
        self, job: Job, step: Callable[[], Awaitable[T]], on: tuple[type[Exception], ...] = (NotSent, NoAnswer)
    ) -> T:
        """While the job is fresh. A step that must not happen twice may be retried only on NotSent."""
        failures = 0
        while True:
            try:
                return await step()
            except on:
                failures += 1
                if not await self.wait_before_retry(job, failures):
                    raise

    async def wait_before_retry(self, job: Job, failures: int) -> bool:
        """False when the job would be stale by then, or the service is stopping."""
        rest = self._context.timings.soon(failures)
        if self.seconds_left(job) <= rest:
            return False
        with suppress(TimeoutError):
            async with asyncio.timeout(rest):
                await self.stopping.wait()
        return not self.stopping.is_set() and self.seconds_left(job) > 0

    async def write_until_stored(self, write: Callable[[], Awaitable[None]]) -> None:
        """What an exchange answered is known only here, so it waits for the database to come back."""
        failures = 0
        while True:
            try:
                return await write()
            except DatabaseUnavailable as error:
                failures += 1
                log.warning("cannot record an outcome yet", reason=str(error))
                await asyncio.sleep(self._context.timings.soon(failures))
