"""/guard, /notify, /leverage, /limits, and acknowledging a warning."""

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
    preferences = user.preferences
    if question := {"steps": views.ASK_STEPS, "topup": views.ASK_CAP}.get(line.arguments.lower()):
        return question
    if line.arguments:
        wanted = read_guard(line.arguments, preferences)
        if wanted.rescues_more_than(preferences):
            return views.confirm_rescue(wanted)
        preferences = await preference_service.change(user, partial(read_guard, line.arguments))
    return views.guard(preferences, await preference_service.topped_up_today(user))


async def allow_rescue(user: User, callback_data: RescueTap, preference_service: PreferenceService) -> Screen:
    def wanted(preferences: Preferences) -> Preferences:
        stepped = read_guard(f"steps {callback_data.steps}", preferences)
        return replace(stepped, rescue=callback_data.rescue, daily_cap=callback_data.daily_cap)

    return views.guard(
        await preference_service.change(user, wanted), await preference_service.topped_up_today(user), replaces=True
    )


async def notify(user: User, line: CommandLine, preference_service: PreferenceService) -> Screen:
    if not line.words:
        return views.notify(user.preferences)
    subject, volume = read_notify(line.words)
    if volume is None:
        return views.ask_volume(subject)
    if subject is NotificationCategory.WARNINGS and volume is not NotificationMode.ON:
        return views.confirm_mute(volume)
    return views.notify(await preference_service.change(user, partial(_with_volume, subject, volume)))


async def mute_warnings(user: User, callback_data: MuteTap, preference_service: PreferenceService) -> Screen:
    muted = partial(_with_volume, NotificationCategory.WARNINGS, callback_data.volume)
    return views.notify(await preference_service.change(user, muted), replaces=True)


async def leverage(
    user: User, line: CommandLine, preference_service: PreferenceService, account_service: AccountService
) -> Screen:
    arguments, account_name = line.split_account()
    account = await preference_service.leveraged_account(user, account_name)
    if arguments:
        account = await preference_service.set_margin_settings(account, read_margin_settings(arguments, account.terms))
    return position_views.default_terms(account, account_service.exchange(account.exchange).title)


async def limits(
    user: User,
    line: CommandLine,
    preference_service: PreferenceService,
    limit_check: LimitCheck,
    account_service: AccountService,
) -> Screen:
    arguments, account_name = line.split_account()
    account = await preference_service.account(user, account_name)
    word, _, value = " ".join(arguments.lower().split()).partition(" ")
    if word and word not in LIMITS:
        raise Refusal(f"The limits are {listed(list(LIMITS), 'and')}, as in: /limits order 500")
    if word and not value:
        return limit_views.ask_limit(account, word)
    if word:
        account = await preference_service.set_limits(account, with_limit(word, value, account.limits))
    loss = await limit_check.loss_today(account) if account.limits.daily_loss else None
    return limit_views.limits(account, account_service.exchange(account.exchange).title, loss)


async def acknowledge(user: User, callback_data: AcknowledgeTap, guard: Guard) -> Screen:
    stands = await guard.acknowledge(user, callback_data.alarm_id)
    return Screen(
        toast="Acknowledged. I will not repeat it." if stands else "That warning is over, or a newer one stands."
    )


def _with_volume(subject: NotificationCategory, volume: NotificationMode, preferences: Preferences) -> Preferences:
    return replace(preferences, volumes=preferences.volumes | {subject: volume})
