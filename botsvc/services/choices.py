"""What a user can set: the guard, what they are told, and each account's limits and terms."""

from collections.abc import Callable
from dataclasses import replace
from decimal import Decimal

from sqlalchemy import Connection

from botsvc.domain.errors import Refusal
from botsvc.domain.hook_rules import Limits
from botsvc.domain.markets import MarketKind
from botsvc.domain.people import Account, User
from botsvc.domain.positions import Terms
from botsvc.domain.preferences import Preferences
from botsvc.domain.reports import next_time
from botsvc.services.core import Core
from botsvc.services.margin_work import CAP_WINDOW
from botsvc.services.names import choose_account, linked_accounts
from botsvc.services.planning import check_terms
from botsvc.storage import accounts, alarms, users
from botsvc.storage.topics import Topic, announce


class Choices:
    def __init__(self, core: Core) -> None:
        self._core = core

    async def change(self, user: User, how: Callable[[Preferences], Preferences]) -> Preferences:
        def write(connection: Connection) -> Preferences:
            before = users.preferences(connection, user.id)
            preferences = how(before)
            users.change(connection, user.id, preferences=preferences)
            hour = preferences.summary_hour
            if (hour, preferences.zone) != (before.summary_hour, before.zone):
                due = None if hour is None else next_time(hour, preferences.time_zone, self._core.clock())
                users.change(connection, user.id, summary_due=due)
            for account in accounts.of_user(connection, user.id):
                # A rescue that is allowed during the danger acts on it.
                if preferences.rescues_more_than(before):
                    alarms.rearm_from(connection, account.id, preferences.rescue_step)
                announce(connection, Topic.GUARD, account.id)
            return preferences

        return await self._core.db.write(write)

    async def topped_up_today(self, user: User) -> Decimal:
        return await self._core.db.read(alarms.topped_up_since, user.id, self._core.clock() - CAP_WINDOW)

    async def leveraged_account(self, user: User, name: str | None) -> Account:
        linked = await self._core.db.read(linked_accounts, user, name)
        fitting = [each for each in linked if MarketKind.PERPETUAL in self._core.exchanges[each.exchange].venues]
        if not fitting:
            raise Refusal("That needs an account with perpetuals. /connect links one.")
        return choose_account(fitting, user.default_account_id)

    async def account(self, user: User, name: str | None) -> Account:
        return choose_account(await self._core.db.read(linked_accounts, user, name), user.default_account_id)

    async def set_limits(self, account: Account, limits: Limits) -> Account:
        await self._core.db.write(accounts.change, account.id, limits=limits)
        return replace(account, limits=limits)

    async def set_terms(self, account: Account, terms: Terms) -> Account:
        check_terms(self._core.venue(account, MarketKind.PERPETUAL).traits, terms)
        await self._core.db.write(accounts.change, account.id, terms=terms)
        return replace(account, terms=terms)
