"""The page that builds an alert's message and dry-runs any alert. It never stores an alert or trades."""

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

_DEFAULT_FORM = {"action": "buy", "size": "quote", "amount": "100"}
_SAMPLE_PREFIX = "sample:"
_DRY_RUN_TIMEOUT_SECONDS = 15


@dataclass(frozen=True)
class DryRun:
    """The result of testing an alert: how it was parsed (`readings`), and what it would do (`outlines`)."""

    message: str = ""
    samples: Mapping[str, str] = field(default_factory=dict)
    readings: Sequence[OrderDescription] = ()
    outlines: Sequence[SignalPreview] = ()
    # Why the alert would be refused.
    refusal: str | None = None
    # Why the test could not preview it on the accounts.
    unfinished: str | None = None


async def show(ctx: SignedInRequest) -> web.Response:
    return await _page(ctx, _DEFAULT_FORM)


async def build(ctx: SignedInRequest) -> web.Response:
    """Render the draft without testing it. The page's script calls this as the user types, so it asks no exchange."""
    return await _page(ctx, ctx.form)


async def build_and_test(ctx: SignedInRequest) -> web.Response:
    return await _page(ctx, ctx.form, tests=True)


async def test_pasted(ctx: SignedInRequest) -> web.Response:
    return await _page(ctx, _DEFAULT_FORM, tests=True, pasted=ctx.form.get("message", ""))


async def _page(
    ctx: SignedInRequest, form: Mapping[str, str], *, tests: bool = False, pasted: str | None = None
) -> web.Response:
    hooks = await ctx.runtime.hook_service.of_user(ctx.user)
    name = ctx.form.get("hook")
    info = await ctx.runtime.hook_service.named(ctx.user, name) if name else next(iter(hooks), None)
    draft = alert_drafts.build(form, info.hook.rules if info else HookRules())
    message = draft.text if pasted is None else pasted
    result = await _dry_run(ctx, info, message) if tests and message is not None else DryRun()
    return ctx.page(
        "builder.html",
        waits={},
        hooks=hooks,
        info=info,
        form=form,
        draft=draft,
        actions=alert_drafts.ACTIONS,
        trial=result,
    )


async def _dry_run(ctx: SignedInRequest, info: HookInfo | None, message: str) -> DryRun:
    """Parse a message with sample values and, if there is a hook, preview it on the hook's accounts."""
    overrides = {
        name.removeprefix(_SAMPLE_PREFIX): value for name, value in ctx.form.items() if name.startswith(_SAMPLE_PREFIX)
    }
    result, now = DryRun(message, samples_for(message, overrides)), ctx.runtime.context.clock()
    body, rules = filled_in(message, result.samples, now).encode(), info.hook.rules if info else HookRules()
    try:
        if rules.mode is not HookMode.NOTIFY:
            alert = read_alert(body).under(rules)
            described = describe(alert)
            result = replace(result, readings=described if isinstance(described, list) else [described])
            # With a hook, leave this to the dry run: the account's positions decide whether an objection stops the
            # alert.
            alert.require_exit(alert.objection(now), lambda _: info is not None)
    except Refusal as refusal:
        return replace(result, refusal=str(refusal))
    if info is None:
        return replace(result, unfinished="Make a hook with /hook in the chat, to see what it would do on an account.")
    try:
        await ctx.check_rate_limit(ExchangeRequest.REHEARSAL)
        async with asyncio.timeout(_DRY_RUN_TIMEOUT_SECONDS):
            previews = await ctx.runtime.hook_service.dry_run(info, body)
    except InvalidToken:
        raise
    except Refusal as refusal:
        return replace(result, unfinished=str(refusal))
    except TimeoutError:
        return replace(result, unfinished="An exchange is slow to answer, so I cannot say what it would do. Try again.")
    return replace(result, outlines=previews, unfinished=None if previews else "The hook has no account to trade on.")


ROUTES = [
    web.get("/builder", signed_in(show)),
    web.post("/builder", signed_in(build_and_test)),
    web.post("/builder/draft", signed_in(build)),
    web.post("/builder/test", signed_in(test_pasted)),
]
