"""Renders what an alert would do, for a hook test or a request for confirmation."""

from collections.abc import Iterator, Sequence

from aiogram.utils.formatting import Bold

from botsvc.domain.amounts import exact, money
from botsvc.domain.jobs import SignalPreview
from botsvc.domain.markets import MarketKind
from botsvc.domain.orders import OrderType
from botsvc.domain.plans import OrderPlan
from handlers.telegram.screen import Node, Screen
from handlers.telegram.views import phrases


def dry_run(previews: Sequence[SignalPreview]) -> Screen:
    lines: list[Node] = ["🧪 A test: nothing was sent. Each order is judged as things stand now."]
    return Screen([*lines, *(line for preview in previews for line in ("", *preview_lines(preview)))])


def preview_lines(preview: SignalPreview) -> Iterator[Node]:
    """Yield what an alert would cancel, close and open on one account."""
    yield Bold(f"{preview.asked} · {phrases.account(preview.account)} · hook {preview.hook_name}")
    if preview.cancels:
        yield f"• Cancel {phrases.counted(preview.cancels, 'open order')} of the hook's."
    for position, quantity in preview.closes:
        size = phrases.coins(quantity, position.ref.pair)
        on_spot = position.ref.pair.kind is MarketKind.SPOT
        yield (
            f"• Sell {size} that the hook bought."
            if on_spot
            else f"• Close {size} of your {phrases.position(position)}."
        )
    if isinstance(preview.opens, OrderPlan):
        yield f"• {_describe_entry(preview.opens)}."
        yield from phrases.plan_warnings(preview.opens)
    elif preview.opens:
        yield f"• Then {preview.opens}."
    yield from preview.remarks


def _describe_entry(plan: OrderPlan) -> str:
    at = phrases.price(plan.price, plan.pair) if plan.style is OrderType.LIMIT and plan.price else "market"
    parts = [
        f"{plan.pair.kind.verb(plan.side).title()} {phrases.coins(plan.quantity, plan.pair)} at {at}",
        f"once the price reaches {exact(plan.trigger)}" if plan.trigger else None,
        f"worth about {money(plan.value)} {plan.pair.quote}" if plan.value else None,
        phrases.margin_settings(plan.financing.terms) if plan.financing else None,
        phrases.exits(plan.bracket),
        f"trailing by {exact(plan.trail)}%" if plan.trail else None,
    ]
    return ", ".join(filter(None, parts))
