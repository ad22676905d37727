"""The alert builder, and the test of any alert. Neither stores an alert or trades."""

import asyncio
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from aiohttp import web

from botsvc.domain.errors import Refusal
from botsvc.domain.hook_rules import HookMode, HookRules
from botsvc.domain.jobs import SignalPreview
from botsvc.domain.web_auth import ExchangeRequest
from botsvc.parsing.alerts.alert import read_alert
from botsvc.parsing.alerts.describe import OrderDescription, describe
from botsvc.services.users.web_auth import InvalidToken
from botsvc.services.webhooks.settings import HookInfo
from handlers.placeholders import filled_in, samples_for
from handlers.web import alert_drafts
from handlers.web.sessions import SignedInRequest, signed_in

_FIRST_FORM = {"action": "buy", "size": "quote", "amount": "100"}
_SAMPLE = "sample:"
_PATIENCE_SECONDS = 15


@dataclass(frozen=True)
class DryRun:
    message: str = ""
    samples: Mapping[str, str] = field(default_factory=dict)
    readings: Sequence[OrderDescription] = ()
    outlines: Sequence[SignalPreview] = ()
    # Why the alert would be refused; and why the test did not get as far as the accounts.
    refusal: str | None = None
    unfinished: str | None = None


async def show(visit: SignedInRequest) -> web.Response:
    return await _page(visit, _FIRST_FORM)


async def build(visit: SignedInRequest) -> web.Response:
    """For the script, as the user types: it asks no exchange."""
    return await _page(visit, visit.form)


async def build_and_test(visit: SignedInRequest) -> web.Response:
    return await _page(visit, visit.form, tests=True)


async def test_pasted(visit: SignedInRequest) -> web.Response:
    return await _page(visit, _FIRST_FORM, tests=True, pasted=visit.form.get("message", ""))


async def _page(
    visit: SignedInRequest, form: Mapping[str, str], *, tests: bool = False, pasted: str | None = None
) -> web.Response:
    hooks = await visit.runtime.hook_service.of_user(visit.user)
    name = visit.form.get("hook")
    info = await visit.runtime.hook_service.named(visit.user, name) if name else next(iter(hooks), None)
    draft = alert_drafts.build(form, info.hook.rules if info else HookRules())
    message = draft.text if pasted is None else pasted
    trial = await _test(visit, info, message) if tests and message is not None else DryRun()
    return visit.page(
        "builder.html",
        waits={},
        hooks=hooks,
        info=info,
        form=form,
        draft=draft,
        actions=alert_drafts.ACTIONS,
        trial=trial,
    )


async def _test(visit: SignedInRequest, info: HookInfo | None, message: str) -> DryRun:
    chosen = {name.removeprefix(_SAMPLE): value for name, value in visit.form.items() if name.startswith(_SAMPLE)}
    trial, now = DryRun(message, samples_for(message, chosen)), visit.runtime.context.clock()
    body, rules = filled_in(message, trial.samples, now).encode(), info.hook.rules if info else HookRules()
    try:
        if rules.mode is not HookMode.NOTIFY:
            alert = read_alert(body).under(rules)
            described = describe(alert)
            trial = replace(trial, readings=described if isinstance(described, list) else [described])
            # With a hook, what is held decides whether an objection stops it.
            alert.require_exit(alert.objection(now), lambda _: info is not None)
    except Refusal as refusal:
        return replace(trial, refusal=str(refusal))
    if info is None:
        return replace(trial, unfinished="Make a hook with /hook in the chat, to see what it would do on an account.")
    try:
        await visit.check_rate_limit(ExchangeRequest.REHEARSAL)
        async with asyncio.timeout(_PATIENCE_SECONDS):
            outlines = await visit.runtime.hook_service.dry_run(info, body)
    except InvalidToken:
        raise
    except Refusal as refusal:
        return replace(trial, unfinished=str(refusal))
    except TimeoutError:
        return replace(trial, unfinished="An exchange is slow to answer, so I cannot say what it would do. Try again.")
    return replace(trial, outlines=outlines, unfinished=None if outlines else "The hook has no account to trade on.")


ROUTES = [
    web.get("/builder", signed_in(show)),
    web.post("/builder", signed_in(build_and_test)),
    web.post("/builder/draft", signed_in(build)),
    web.post("/builder/test", signed_in(test_pasted)),
]
