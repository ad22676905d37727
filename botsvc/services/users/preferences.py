"""Changes a user's settings: the guard, notifications, and each account's limits and margin settings."""

from collections.abc import Callable
from dataclasses import replace
from decimal import Decimal

from sqlalchemy import Connection

from botsvc.domain.accounts import Account, User
from botsvc.domain.errors import Refusal
from botsvc.domain.hook_rules import AccountLimits
from botsvc.domain.markets import MarketKind
from botsvc.domain.positions import MarginSettings
from botsvc.domain.preferences import Preferences
from botsvc.domain.reports import next_local_hour
from botsvc.services.base.account_lookup import choose_account, linked_accounts
from botsvc.services.base.context import ServiceContext
from botsvc.services.execution.adjust_margin import CAP_WINDOW
from botsvc.services.execution.planner import check_margin_settings
from botsvc.storage.db.after_commit import Topic, announce
from botsvc.storage.repositories import accounts, risk_warnings, users


class PreferenceService:
    """Reads and changes the settings of a user and of their accounts."""

    def __init__(self, context: ServiceContext) -> None:
        self._context = context

    async def change(self, user: User, update: Callable[[Preferences], Preferences]) -> Preferences:
        """Apply `update` to the user's stored preferences, and return the result.

        The daily summary is rescheduled if its time changed, and the guard checks the user's accounts again.
        """

        def write(connection: Connection) -> Preferences:
            before = users.preferences(connection, user.id)
            preferences = update(before)
            users.change(connection, user.id, preferences=preferences)
            hour = preferences.summary_hour
            if (hour, preferences.zone) != (before.summary_hour, before.zone):
                due = None if hour is None else next_local_hour(hour, preferences.time_zone, self._context.clock())
                users.change(connection, user.id, summary_due=due)
            for account in accounts.of_user(connection, user.id):
                # Re-arm the warnings, so that a newly enabled rescue acts on a position that is already in danger.
                if preferences.rescues_more_than(before):
                    risk_warnings.rearm_from(connection, account.id, preferences.rescue_step)
                announce(connection, Topic.GUARD, account.id)
            return preferences

        return await self._context.db.write(write)

    async def topped_up_today(self, user: User) -> Decimal:
        """Return the margin, in USDT, that the guard has added for the user within the last CAP_WINDOW."""
        return await self._context.db.read(risk_warnings.topped_up_since, user.id, self._context.clock() - CAP_WINDOW)

    async def leveraged_account(self, user: User, name: str | None) -> Account:
        """Return the named account, or else the only or default one, among those that have perpetuals."""
        linked = await self._context.db.read(linked_accounts, user, name)
        candidates = [each for each in linked if MarketKind.PERPETUAL in self._context.exchanges[each.exchange].venues]
        if not candidates:
            raise Refusal("That needs an account with perpetuals. /connect links one.")
        return choose_account(candidates, user.default_account_id)

    async def account(self, user: User, name: str | None) -> Account:
        """Return the named account, or else the user's only or default one."""
        return choose_account(await self._context.db.read(linked_accounts, user, name), user.default_account_id)

    async def set_limits(self, account: Account, limits: AccountLimits) -> Account:
        await self._context.db.write(accounts.change, account.id, limits=limits)
        return replace(account, limits=limits)

    async def set_margin_settings(self, account: Account, settings: MarginSettings) -> Account:
        """Store the account's margin settings for perpetuals, refusing any that its exchange does not support."""
        check_margin_settings(self._context.venue(account, MarketKind.PERPETUAL).traits, settings)
        await self._context.db.write(accounts.change, account.id, terms=settings)
        return replace(account, terms=settings)
