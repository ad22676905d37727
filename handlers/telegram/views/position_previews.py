"""What a leveraged entry, a close, a change of margin, a stop or a panic would do."""

from collections.abc import Iterator, Sequence
from decimal import Decimal

from botsvc.domain.amounts import approximate, exact, money
from botsvc.domain.intents import ExitType, MarginMode
from botsvc.domain.jobs import AdjustMargin, ClosePosition, OrderPreview, PositionPreview
from botsvc.domain.leveraged_plans import CLOSE_ATTEMPTS
from botsvc.domain.markets import MarketKind, Side
from botsvc.domain.plans import Financing, OrderPlan
from botsvc.domain.positions import Bracket, Position
from handlers.telegram.views import phrases

_SHOWN = 10


def entry(plan: OrderPlan, financing: Financing, shown: OrderPreview) -> Iterator[str]:
    terms, held, pair = financing.terms, financing.position, plan.pair
    reduces = held is not None and held.ref.side is not plan.side
    yield f"Leverage: {phrases.terms_of(terms)}"
    if plan.value and terms.leverage and not reduces:
        yield f"Margin: about {money(plan.value / terms.leverage * financing.rate)} {terms.currency}"
    if end := financing.liquidation_price:
        yield f"Liquidation: about {approximate(end)}{phrases.distance(end, plan.expected_price)}"
    elif terms.mode is MarginMode.CROSS:
        yield "Under cross margin, all of your futures wallet stands behind it."
    elif pair.kind is MarketKind.MARGIN and ExitType.STOP_LOSS not in plan.bracket:
        yield f"{shown.account.exchange_title} sets its stop, near where the margin would be gone."
    if held and reduces:
        past = f", and then opens a {plan.side.direction}" if plan.quantity > held.quantity else ""
        yield f"⚠️ This reduces your {phrases.position(held)}{past}. Unlike /close, it is not reduce-only."
    elif held:
        yield f"It adds to your {phrases.position(held)}." + (" Its stops cover all of it." if plan.bracket else "")
    if held and terms.leverage != held.terms.leverage:
        yield f"⚠️ That position's leverage changes too, from {phrases.terms_of(held.terms)}."


def headline(shown: PositionPreview) -> str:
    payload, position = shown.payload, shown.position
    if isinstance(payload, ClosePosition):
        part = "all" if payload.at_most is None else phrases.coins(payload.at_most, position.ref.pair)
        return f"Close {part} of your {phrases.position(position)}"
    if isinstance(payload, AdjustMargin):
        amount = payload.amount or Decimal(0)
        verb, way = ("Add", "to") if amount > 0 else ("Remove", "from")
        return (
            f"{verb} {exact(abs(amount))} {position.terms.currency} of margin {way} your {phrases.position(position)}"
        )
    return f"Protect your {phrases.position(position)}"


def details(shown: PositionPreview) -> Iterator[str]:
    payload, position, mark = shown.payload, shown.position, shown.mark
    yield f"Entry {approximate(position.entry)} · mark {approximate(mark) if mark else 'not known'}"
    if isinstance(payload, ClosePosition):
        if mark:
            share = (payload.at_most or position.quantity) / position.quantity
            yield f"{phrases.profit_or_loss(position.profit(mark) * share, position.ref.pair)}, before fees"
        how = (
            "at market"
            if shown.at_market
            else f"as a limit just past the best price, tried up to {CLOSE_ATTEMPTS} times and wider each time"
        )
        yield f"It goes {how}, and can only shrink the position."
    elif isinstance(payload, AdjustMargin):
        yield from _margin_change(position, payload.amount or Decimal(0))
    else:
        yield from exits(
            payload.bracket, position.ref.side, position.liquidation_price, shown.exchange_holds_stops, payload.trail
        )


def panic(positions: Sequence[Position]) -> Iterator[str]:
    yield "On all of your accounts, I will:"
    yield "• pause entries, until /resume;"
    yield "• cancel every order that would buy on spot or open a position;"
    yield "• close every leveraged position."
    yield "Spot coins are not sold. Stops stay on whatever stays open."
    if positions:
        more = f", and {len(positions) - _SHOWN} more" if len(positions) > _SHOWN else ""
        yield f"Last seen open: {', '.join(map(phrases.position, positions[:_SHOWN]))}{more}."


def _margin_change(position: Position, amount: Decimal) -> Iterator[str]:
    if position.rate is None:
        return
    change = amount / position.rate
    yield f"Margin: {phrases.margin(position.margin, position)} → {phrases.margin(position.margin + change, position)}"
    if position.liquidation_price:
        after = position.liquidation_price - position.ref.side.sign * change / position.quantity
        new_level = f"about {approximate(after)}" if after > 0 else "none"
        yield f"Liquidation: {approximate(position.liquidation_price)} → {new_level}"


def exits(
    bracket: Bracket, side: Side, liquidation_price: Decimal | None, on_exchange: bool, trail: Decimal | None
) -> Iterator[str]:
    for exit_, price in bracket.items():
        trailing = f", then trailing by {exact(trail)}%" if trail and exit_ is ExitType.STOP_LOSS else ""
        yield f"{exit_.words.capitalize()}: {exact(price)}{trailing}"
    stop = bracket.get(ExitType.STOP_LOSS)
    if stop and liquidation_price and side.sign * (stop - liquidation_price) <= 0:
        yield "⚠️ That stop-loss is past the liquidation price, so it would never fire."
    if bracket and not on_exchange:
        yield "The exchange holds no stops here, so I do. They work only while I am running."
