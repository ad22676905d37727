"""Runs every check at once. One waits for another only where it needs that one's answer."""

import asyncio
from collections.abc import Awaitable, Mapping
from contextlib import AsyncExitStack
from pathlib import Path

from botsvc.common.clock import Clock
from botsvc.common.redaction import register_secrets
from botsvc.common.timings import Timings
from botsvc.config import Settings, load_settings
from botsvc.errors import StartupError
from botsvc.exchanges.ports import Exchange
from botsvc.exchanges.registry import open_exchanges
from botsvc.runtime import PAPER_FOLLOWS
from handlers.doctor.admins import check_admins
from handlers.doctor.clock import check_clock
from handlers.doctor.database import check_database
from handlers.doctor.database_contents import DatabaseContents
from handlers.doctor.exchanges import check_exchange
from handlers.doctor.findings import Finding, Findings, failure, quoted, redacted, startup_failure, warning
from handlers.doctor.http_probe import HttpProbe
from handlers.doctor.keys import check_keys
from handlers.doctor.public_url import check_service, check_tradingview, probe_local_service
from handlers.doctor.settings import SETTINGS_FIX, check_secret_files, check_settings
from handlers.doctor.telegram import check_telegram


async def run_checks(environment: Mapping[str, str], env_file: Path, clock: Clock, seconds: float) -> Findings:
    try:
        settings = load_settings(environment, env_file)
    except StartupError as error:
        # With a default in place of a bad value, the checks would be of another database or another server.
        skipped = warning("Not checked, because it depends on the settings.", "Run this again once they are read.")
        return {"Settings": startup_failure(error, SETTINGS_FIX), "The rest": skipped}
    register_secrets(settings, *settings.secrets())
    async with AsyncExitStack() as stack:
        asker = HttpProbe(seconds)
        stack.push_async_callback(asker.close)
        # The adapters' own limit is put beyond ours, which covers a list that takes several requests.
        exchanges = open_exchanges(settings, clock, Timings(request_timeout_seconds=2 * seconds))
        for exchange in exchanges.values():
            stack.push_async_callback(exchange.close)
        checks = _Checks(settings, clock, asker, exchanges).by_subject(environment, env_file)
        results = await asyncio.gather(*(_contained(subject, check) for subject, check in checks.items()))
    return {subject: redacted(finding) for findings in results for subject, finding in findings.items()}


class _Checks:
    def __init__(self, settings: Settings, clock: Clock, asker: HttpProbe, exchanges: Mapping[str, Exchange]) -> None:
        self._settings = settings
        self._clock = clock
        self._asker = asker
        self._exchanges = exchanges
        self._survey = asyncio.create_task(check_database(settings, asker.seconds))
        self._local = asyncio.create_task(probe_local_service(settings, asker))

    def by_subject(self, environment: Mapping[str, str], env_file: Path) -> dict[str, Awaitable[Finding | Findings]]:
        settings, clock, asker = self._settings, self._clock, self._asker
        return {
            "Settings": asyncio.to_thread(check_settings, settings, env_file),
            "Secret files": asyncio.to_thread(check_secret_files, settings, environment, env_file),
            "Database": self._database(),
            "Master key": self._keys(),
            "Admin": self._admins(),
            "Clock": check_clock(settings, clock, asker),
            "Telegram": check_telegram(settings, clock, asker, self._is_running),
            **{
                exchange.profile.title: check_exchange(exchange, self._accounts_on, asker.seconds)
                for exchange in self._exchanges.values()
            },
            "TradingView": check_tradingview(settings, asker.seconds),
            "Service": self._service(),
        }

    async def _database(self) -> Findings:
        return (await self._survey).findings

    async def _keys(self) -> Findings:
        return check_keys(self._settings, await self._contents())

    async def _admins(self) -> Finding:
        return check_admins(self._settings, await self._contents())

    async def _service(self) -> Findings:
        return await check_service(self._settings, self._asker, await self._local)

    async def _is_running(self) -> bool:
        return await self._local is not None

    async def _contents(self) -> DatabaseContents | None:
        await asyncio.wait([self._survey])
        return None if self._survey.exception() else self._survey.result().contents

    async def _accounts_on(self, name: str) -> int | None:
        """A paper account is on no exchange of the registry, and takes its prices from one."""
        if (contents := await self._contents()) is None:
            return None
        used = [each.exchange if each.exchange in self._exchanges else PAPER_FOLLOWS for each in contents.accounts]
        return used.count(name)


async def _contained(subject: str, check: Awaitable[Finding | Findings]) -> Findings:
    """A check that breaks must not hide the others."""
    try:
        result = await check
    except Exception as error:
        text = f"The check itself broke, with {type(error).__name__}: {quoted(error)}."
        result = failure(text, "Report this line as a bug in botsvc.")
    return result if isinstance(result, dict) else {subject: result}
