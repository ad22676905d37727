"""Handles /guard, /notify, /leverage, /limits, and the button that acknowledges a liquidation warning."""

from dataclasses import replace
from functools import partial

from aiogram import Router

from botsvc.domain.accounts import User
from botsvc.domain.errors import Refusal, listed
from botsvc.domain.preferences import NotificationCategory, NotificationMode, Preferences
from botsvc.parsing.chat.hooks import LIMITS, with_limit
from botsvc.parsing.chat.positions import read_margin_settings
from botsvc.parsing.chat.settings import read_guard, read_notify
from botsvc.services.risk.guard import Guard
from botsvc.services.risk.limits import LimitCheck
from botsvc.services.users.accounts import AccountService
from botsvc.services.users.preferences import PreferenceService
from handlers.telegram.buttons import AcknowledgeTap, MuteTap, RescueTap
from handlers.telegram.command_line import CommandLine
from handlers.telegram.routing import routes
from handlers.telegram.screen import Screen
from handlers.telegram.views import limits as limit_views
from handlers.telegram.views import positions as position_views
from handlers.telegram.views import preferences as views


def router() -> Router:
    return routes(
        {"guard": guard, "notify": notify, "leverage": leverage, "limits": limits},
        {RescueTap: allow_rescue, MuteTap: mute_warnings, AcknowledgeTap: acknowledge},
    )


async def guard(user: User, line: CommandLine, preference_service: PreferenceService) -> Screen:
    """Show or change the guard's settings. A change that lets the automatic rescue do more needs confirmation."""
    preferences = user.preferences
    if question := {"steps": views.ASK_STEPS, "topup": views.ASK_CAP}.get(line.arguments.lower()):
        return question
    if line.arguments:
        requested = read_guard(line.arguments, preferences)
        if requested.rescues_more_than(preferences):
            return views.confirm_rescue(requested)
        preferences = await preference_service.change(user, partial(read_guard, line.arguments))
    return views.guard(preferences, await preference_service.topped_up_today(user))


async def allow_rescue(user: User, callback_data: RescueTap, preference_service: PreferenceService) -> Screen:
    """Save the automatic rescue settings that the user has confirmed."""

    def apply(preferences: Preferences) -> Preferences:
        with_steps = read_guard(f"steps {callback_data.steps}", preferences)
        return replace(with_steps, rescue=callback_data.rescue, daily_cap=callback_data.daily_cap)

    return views.guard(
        await preference_service.change(user, apply), await preference_service.topped_up_today(user), replaces=True
    )


async def notify(user: User, line: CommandLine, preference_service: PreferenceService) -> Screen:
    """Show or change the notification settings. Muting liquidation warnings needs confirmation."""
    if not line.words:
        return views.notify(user.preferences)
    category, mode = read_notify(line.words)
    if mode is None:
        return views.ask_mode(category)
    if category is NotificationCategory.WARNINGS and mode is not NotificationMode.ON:
        return views.confirm_mute(mode)
    return views.notify(await preference_service.change(user, partial(_with_mode, category, mode)))


async def mute_warnings(user: User, callback_data: MuteTap, preference_service: PreferenceService) -> Screen:
    mute = partial(_with_mode, NotificationCategory.WARNINGS, callback_data.volume)
    return views.notify(await preference_service.change(user, mute), replaces=True)


async def leverage(
    user: User, line: CommandLine, preference_service: PreferenceService, account_service: AccountService
) -> Screen:
    """Show or change the leverage, margin mode and margin currency of an account's new positions."""
    arguments, account_name = line.split_account()
    account = await preference_service.leveraged_account(user, account_name)
    if arguments:
        account = await preference_service.set_margin_settings(account, read_margin_settings(arguments, account.terms))
    return position_views.default_margin_settings(account, account_service.exchange(account.exchange).title)


async def limits(
    user: User,
    line: CommandLine,
    preference_service: PreferenceService,
    limit_check: LimitCheck,
    account_service: AccountService,
) -> Screen:
    """Show an account's risk limits, or change one."""
    arguments, account_name = line.split_account()
    account = await preference_service.account(user, account_name)
    limit_name, _, value = " ".join(arguments.lower().split()).partition(" ")
    if limit_name and limit_name not in LIMITS:
        raise Refusal(f"The limits are {listed(list(LIMITS), 'and')}, as in: /limits order 500")
    if limit_name and not value:
        return limit_views.ask_limit(account, limit_name)
    if limit_name:
        account = await preference_service.set_limits(account, with_limit(limit_name, value, account.limits))
    loss = await limit_check.loss_today(account) if account.limits.daily_loss else None
    return limit_views.limits(account, account_service.exchange(account.exchange).title, loss)


async def acknowledge(user: User, callback_data: AcknowledgeTap, guard: Guard) -> Screen:
    is_current = await guard.acknowledge(user, callback_data.alarm_id)
    return Screen(
        toast="Acknowledged. I will not repeat it." if is_current else "That warning is over, or a newer one stands."
    )


def _with_mode(category: NotificationCategory, mode: NotificationMode, preferences: Preferences) -> Preferences:
    return replace(preferences, volumes=preferences.volumes | {category: mode})
