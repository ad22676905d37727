"""Runs all checks concurrently. A check waits for another only if it needs that one's result."""

import asyncio
from collections.abc import Awaitable, Mapping
from contextlib import AsyncExitStack
from pathlib import Path

from botsvc.common.clock import Clock
from botsvc.common.redaction import register_secrets
from botsvc.common.timings import Timings
from botsvc.common.tls import tls_context
from botsvc.config import Settings, load_settings
from botsvc.errors import StartupError
from botsvc.exchanges.ports import Exchange
from botsvc.exchanges.registry import open_exchanges
from botsvc.runtime import PAPER_FOLLOWS
from handlers.doctor.admins import check_admins
from handlers.doctor.backups import check_backups
from handlers.doctor.clock import check_clock
from handlers.doctor.database import check_database
from handlers.doctor.database_contents import DatabaseContents
from handlers.doctor.exchanges import check_exchange
from handlers.doctor.findings import Finding, Findings, failure, quoted, redacted, startup_failure, warning
from handlers.doctor.heartbeat import check_heartbeat
from handlers.doctor.http_probe import HttpProbe
from handlers.doctor.keys import check_keys
from handlers.doctor.outbound_ip import check_outbound_ip
from handlers.doctor.public_url import check_service, check_tradingview, probe_local_service
from handlers.doctor.settings import SETTINGS_FIX, check_secret_files, check_settings
from handlers.doctor.telegram import check_telegram


async def run_checks(environment: Mapping[str, str], env_file: Path, clock: Clock, seconds: float) -> Findings:
    """Run every check, and return the findings with secrets redacted. `seconds` is the timeout for each answer."""
    try:
        settings = load_settings(environment, env_file)
        tls_context()
    except StartupError as error:
        # Stop here: with a default in place of a bad value, the checks would test another database or server.
        skipped = warning("Not checked, because it depends on the settings.", "Run this again once they are read.")
        return {"Settings": startup_failure(error, SETTINGS_FIX), "The rest": skipped}
    register_secrets(settings, *settings.secrets())
    async with AsyncExitStack() as stack:
        probe = HttpProbe(seconds)
        stack.push_async_callback(probe.close)
        # Make the adapters' request timeout longer than the check's, which covers a market list that takes several
        # requests.
        exchanges = open_exchanges(settings, clock, Timings(request_timeout_seconds=2 * seconds))
        for exchange in exchanges.values():
            stack.push_async_callback(exchange.close)
        checks = _Checks(settings, clock, probe, exchanges).by_subject(environment, env_file)
        results = await asyncio.gather(*(_run_isolated(subject, check) for subject, check in checks.items()))
    return {subject: redacted(finding) for findings in results for subject, finding in findings.items()}


class _Checks:
    """Builds the checks, and shares the results that several of them need."""

    def __init__(self, settings: Settings, clock: Clock, probe: HttpProbe, exchanges: Mapping[str, Exchange]) -> None:
        self._settings = settings
        self._clock = clock
        self._probe = probe
        self._exchanges = exchanges
        self._database_check = asyncio.create_task(check_database(settings, probe.seconds))
        self._local_service = asyncio.create_task(probe_local_service(settings, probe))

    def by_subject(self, environment: Mapping[str, str], env_file: Path) -> dict[str, Awaitable[Finding | Findings]]:
        settings, clock, probe = self._settings, self._clock, self._probe
        return {
            "Settings": asyncio.to_thread(check_settings, settings, environment, env_file),
            "Secret files": asyncio.to_thread(check_secret_files, settings, environment, env_file),
            "Database": self._database(),
            "Master key": self._keys(),
            "Backups": asyncio.to_thread(check_backups, settings, clock()),
            "Admin": self._admins(),
            "Heartbeat": self._heartbeat(),
            "Clock": check_clock(settings, clock, probe),
            "Telegram": check_telegram(settings, clock, probe, self._is_running),
            **{
                exchange.profile.title: check_exchange(exchange, self._accounts_on, probe.seconds)
                for exchange in self._exchanges.values()
            },
            "Outbound IP": check_outbound_ip(settings, probe.seconds),
            "TradingView": check_tradingview(settings, probe.seconds),
            "Service": self._service(),
        }

    async def _database(self) -> Findings:
        return (await self._database_check).findings

    async def _keys(self) -> Findings:
        return check_keys(self._settings, await self._contents())

    async def _admins(self) -> Finding:
        return check_admins(self._settings, await self._contents())

    async def _heartbeat(self) -> Finding:
        return check_heartbeat(self._settings, await self._contents())

    async def _service(self) -> Findings:
        return await check_service(self._settings, self._probe, await self._local_service)

    async def _is_running(self) -> bool:
        return await self._local_service is not None

    async def _contents(self) -> DatabaseContents | None:
        await asyncio.wait([self._database_check])
        return None if self._database_check.exception() else self._database_check.result().contents

    async def _accounts_on(self, name: str) -> int | None:
        """Count the accounts that depend on an exchange, or return None if the database could not be read.

        A paper account's exchange is not in the registry, so it counts towards the exchange that supplies its prices.
        """
        if (contents := await self._contents()) is None:
            return None
        used = [each.exchange if each.exchange in self._exchanges else PAPER_FOLLOWS for each in contents.accounts]
        return used.count(name)


async def _run_isolated(subject: str, check: Awaitable[Finding | Findings]) -> Findings:
    """Await a check, and turn any exception into a finding, so that it does not hide the other results."""
    try:
        result = await check
    except Exception as error:
        text = f"The check itself broke, with {type(error).__name__}: {quoted(error)}."
        result = failure(text, "Report this line as a bug in botsvc.")
    return result if isinstance(result, dict) else {subject: result}
