"""Builds profit reports and the history of fills. Paper money is never added to real money."""

import asyncio
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from decimal import Decimal

from botsvc.domain.accounts import Account, AccountLabel, User
from botsvc.domain.markets import MarketName
from botsvc.domain.pnl import Pnl
from botsvc.domain.reports import Grouping, PnlReport
from botsvc.services.base.account_lookup import linked_accounts
from botsvc.services.base.context import ServiceContext
from botsvc.services.market_data.conversion import conversion_rates
from botsvc.storage.repositories import accounts, fills, pnl
from botsvc.storage.repositories.fills import Fill

__all__ = ["Fill", "FillHistory", "ReportService"]

NO_HOOK = "no hook"
_FILLS_BATCH_SIZE = 500


@dataclass(frozen=True)
class FillHistory:
    """A user's fills, newest first, with their accounts' labels by account id."""

    fills: list[Fill]
    labels: dict[int, AccountLabel]


class ReportService:
    """Reads a user's recorded profit and fills."""

    def __init__(self, context: ServiceContext) -> None:
        self._context = context
        self._db = context.db
        self._fills_lock = asyncio.Lock()

    async def profit(self, user: User, grouping: Grouping, account_name: str | None = None) -> list[PnlReport]:
        """Return the reports for the grouping's periods up to now. See `between`."""
        zone, now = user.preferences.time_zone, self._context.clock()
        since = datetime.combine(grouping.periods(now.astimezone(zone).date())[0], time(), zone)
        return await self.between(user, grouping, since, now + timedelta(hours=1), account_name)

    async def between(
        self, user: User, grouping: Grouping, since: datetime, until: datetime, account_name: str | None = None
    ) -> list[PnlReport]:
        """Return one report for the user's real accounts and one for their paper accounts, where they have any."""
        chosen = await self._accounts(user, account_name)
        reports = []
        for is_paper in (False, True):
            if group := [
                each for each in chosen if self._context.exchanges[each.exchange].profile.is_paper is is_paper
            ]:
                reports.append(await self._report(user, group, grouping, since, until, is_named=bool(account_name)))
        return reports

    async def history(self, user: User, count: int, market: MarketName | None, account_name: str | None) -> FillHistory:
        """Return the user's latest `count` fills, optionally for one market or account."""
        labels = {each.id: self._context.label(each) for each in await self._accounts(user, account_name)}
        found: list[Fill] = []
        while len(found) < count:
            page_size = min(_FILLS_BATCH_SIZE, count - len(found))
            # A page at a time, and one user at a time, so that a long export holds up no alert.
            async with self._fills_lock:
                page = await self._db.read_long(fills.latest, labels, page_size, market, found[-1] if found else None)
            found += page
            if len(page) < page_size:
                break
        return FillHistory(found, labels)

    async def _accounts(self, user: User, name: str | None) -> list[Account]:
        """Return the named account, or all that the user ever had: a disconnected account's trades still count."""
        all_accounts = [] if name else await self._db.read(accounts.of_user_including_disconnected, user.id)
        return all_accounts or await self._db.read(linked_accounts, user, name)

    async def _report(
        self, user: User, group: Sequence[Account], grouping: Grouping, since: datetime, until: datetime, is_named: bool
    ) -> PnlReport:
        ids, currency, zone = [each.id for each in group], user.preferences.currency, user.preferences.time_zone
        entries = await self._db.read_long(pnl.between, ids, since, until)
        rates = await conversion_rates(
            self._context, {entry.pair.quote for entry in entries}, currency, group[0].exchange
        )
        periods = grouping.periods(self._context.clock().astimezone(zone).date()) if grouping.is_by_time else []
        rows = defaultdict(Pnl, {grouping.label(day): Pnl() for day in periods})
        uncosted: dict[str, Decimal] = defaultdict(Decimal)
        unconverted: dict[str, Decimal] = defaultdict(Decimal)
        for entry in entries:
            pair, result = entry.pair, entry.result
            if result.uncosted:
                uncosted[pair.base] += result.uncosted
            if pair.quote not in rates:
                unconverted[pair.quote] += result.net
            elif grouping.is_by_time:
                day = grouping.first_day(entry.period.astimezone(zone).date())
                rows[grouping.label(day)] += result.at_rate(rates[pair.quote])
            else:
                label = pair.symbol if grouping is Grouping.MARKET else entry.owner or NO_HOOK
                rows[label] += result.at_rate(rates[pair.quote])
        return PnlReport(
            grouping=grouping,
            currency=currency,
            is_paper=self._context.exchanges[group[0].exchange].profile.is_paper,
            account_name=group[0].name if is_named else None,
            since=since,
            rows=tuple(rows.items() if periods else sorted(rows.items(), key=lambda row: -row[1].net)),
            uncosted=dict(uncosted),
            unconverted=dict(unconverted),
            unpriced_fills=await self._db.read(fills.count_unpriced, ids, since, until),
            was_converted=len(rates) > 1,
        )
