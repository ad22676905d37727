"""Builds the preview lines for a leveraged entry, a close, a margin change, stops and /panic."""

from collections.abc import Iterator, Sequence
from decimal import Decimal

from botsvc.domain.amounts import approximate, exact, money
from botsvc.domain.intents import ExitType, MarginMode
from botsvc.domain.jobs import AdjustMargin, ClosePosition, OrderPreview, PositionPreview
from botsvc.domain.markets import MarketKind, Side
from botsvc.domain.plans import Financing, OrderPlan
from botsvc.domain.positions import Bracket, Position
from handlers.telegram.views import phrases

_MAX_LISTED = 10


def entry(plan: OrderPlan, financing: Financing, preview: OrderPreview) -> Iterator[str]:
    """Yield a leveraged entry's leverage, margin and liquidation price, and its effect on an open position."""
    terms, position, pair = financing.terms, financing.position, plan.pair
    reduces = position is not None and position.ref.side is not plan.side
    yield f"Leverage: {phrases.margin_settings(terms)}"
    if plan.value and terms.leverage and not reduces:
        yield f"Margin: about {money(plan.value / terms.leverage * financing.rate)} {terms.currency}"
    if liquidation := financing.liquidation_price:
        yield f"Liquidation: about {approximate(liquidation)}{phrases.distance(liquidation, plan.expected_price)}"
    elif terms.mode is MarginMode.CROSS:
        yield "Under cross margin, all of your futures wallet stands behind it."
    elif pair.kind is MarketKind.MARGIN and ExitType.STOP_LOSS not in plan.bracket:
        yield f"{preview.account.exchange_title} sets its stop, near where the margin would be gone."
    if position and reduces:
        reversal = f", and then opens a {plan.side.direction}" if plan.quantity > position.quantity else ""
        yield f"⚠️ This reduces your {phrases.position(position)}{reversal}. Unlike /close, it is not reduce-only."
    elif position:
        yield f"It adds to your {phrases.position(position)}." + (" Its stops cover all of it." if plan.bracket else "")
    if position and terms.leverage != position.terms.leverage:
        yield f"⚠️ That position's leverage changes too, from {phrases.margin_settings(position.terms)}."


def headline(preview: PositionPreview) -> str:
    """Return the title of a preview that closes a position, changes its margin, or sets its stops."""
    payload, position = preview.payload, preview.position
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


def details(preview: PositionPreview) -> Iterator[str]:
    """Yield a position's entry and mark prices, and what the previewed action would do."""
    payload, position, mark = preview.payload, preview.position, preview.mark
    yield f"Entry {approximate(position.entry)} · mark {approximate(mark) if mark else 'not known'}"
    if isinstance(payload, ClosePosition):
        if mark:
            share = (payload.at_most or position.quantity) / position.quantity
            yield f"{phrases.profit_or_loss(position.profit(mark) * share, position.ref.pair)}, before fees"
        how = (
            "at market" if preview.at_market else "as a limit just past the best price, wider each time until it fills"
        )
        yield f"It goes {how}, and can only shrink the position."
    elif isinstance(payload, AdjustMargin):
        yield from _margin_change(position, payload.amount or Decimal(0))
    else:
        yield from exits(
            payload.bracket, position.ref.side, position.liquidation_price, preview.exchange_holds_stops, payload.trail
        )


def panic(positions: Sequence[Position]) -> Iterator[str]:
    """Yield what /panic would do, and the positions last known to be open."""
    yield "On all of your accounts, I will:"
    yield "• pause entries, until /resume;"
    yield "• cancel every order that would buy on spot or open a position;"
    yield "• close every leveraged position."
    yield "Spot coins are not sold. Stops stay on whatever stays open."
    if positions:
        more = f", and {len(positions) - _MAX_LISTED} more" if len(positions) > _MAX_LISTED else ""
        yield f"Last seen open: {', '.join(map(phrases.position, positions[:_MAX_LISTED]))}{more}."


def _margin_change(position: Position, amount: Decimal) -> Iterator[str]:
    """Yield the margin and liquidation price before and after adding `amount`, which is in the margin currency."""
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
    """Yield the stop-loss and take-profit levels, with warnings if a stop cannot fire or will be emulated."""
    for exit_, price in bracket.items():
        trailing = f", then trailing by {exact(trail)}%" if trail and exit_ is ExitType.STOP_LOSS else ""
        yield f"{exit_.words.capitalize()}: {exact(price)}{trailing}"
    stop = bracket.get(ExitType.STOP_LOSS)
    if stop and liquidation_price and side.sign * (stop - liquidation_price) <= 0:
        yield "⚠️ That stop-loss is past the liquidation price, so it would never fire."
    if bracket and not on_exchange:
        yield "The exchange holds no stops here, so I do. They work only while I am running."
