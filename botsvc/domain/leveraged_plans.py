"""Planning of the orders that open and close leveraged positions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal

from botsvc.domain.amounts import HUNDRED, ONE, ZERO, exact, money, round_down
from botsvc.domain.errors import Refusal
from botsvc.domain.intents import MarginMode, OrderIntent, Size, SizeUnit
from botsvc.domain.market_rules import entry_price
from botsvc.domain.markets import LeverageRules, Market, MarketKind, Quote, Side
from botsvc.domain.orders import OrderPurpose, OrderType
from botsvc.domain.plans import Financing, OrderPlan, PlanInputs, limit_price, make_plan
from botsvc.domain.positions import MarginSettings, Position


@dataclass(frozen=True)
class MarginState:
    """The account's margin settings, position and funds, as far as they affect an entry."""

    margin_settings: MarginSettings
    # The open position that the order would add to or reduce.
    position: Position | None
    # The free balance, in the margin currency. None if the wallet was not read.
    free: Decimal | None
    # The price of one unit of the quote currency, in the margin currency.
    rate: Decimal


def choose_margin_settings(
    intent: OrderIntent, default: MarginSettings, in_market: Sequence[Position], nets: bool
) -> tuple[MarginSettings, Position | None]:
    """Return the margin settings for an entry, and the open position that it would add to or reduce.

    What the intent leaves out comes from an open position in the market, or else from `default`. An open position's
    margin mode cannot change. `nets` says whether the exchange nets a market's longs and shorts into one position.
    """
    matching = [position for position in in_market if intent.currency in (None, position.terms.currency)]
    if len({position.terms.currency for position in matching}) > 1:
        raise Refusal("You have positions in that market with different margins. Say which, as in: with usdt")
    base = matching[0].terms if matching else default
    if matching and intent.mode not in (None, base.mode):
        raise Refusal(f"Your open position has {base.mode} margin, which cannot change until it is closed.")
    settings = MarginSettings(
        intent.leverage or base.leverage, intent.mode or base.mode, intent.currency or base.currency
    )
    return settings, next((position for position in matching if nets or position.ref.side is intent.side), None)


def plan_entry(intent: OrderIntent, inputs: PlanInputs, margin: MarginState) -> OrderPlan:
    """Plan a leveraged order, and refuse it if it breaks the market's rules or needs more margin than is free."""
    market, side, settings = inputs.market, intent.side, margin.margin_settings
    rules = _leverage_rules(inputs, side)
    best = inputs.quote.against(side) if inputs.quote else None
    trigger = _trigger(intent, market, best)
    quote = Quote(trigger, trigger) if trigger else inputs.quote
    plan = make_plan(replace(intent, size=_entry_size(intent, inputs, margin, rules)), replace(inputs, quote=quote))
    if trigger and plan.style is OrderType.CROSSING:
        raise Refusal(f"{inputs.exchange_title} takes no market order of that size. Add a limit price after @.")
    price, value = plan.expected_price, plan.value
    if price is None or value is None:
        raise Refusal(f"{inputs.exchange_title} gives no price for {market.pair.symbol} right now. Try again shortly.")
    if best and not trigger:
        _check_band(inputs.exchange_title, plan, best, rules)

    reduces = margin.position is not None and margin.position.ref.side is not side
    entry = entry_price(side, price, None if trigger else best)
    if plan.bracket and reduces:
        raise Refusal("That order reduces your open position, so it cannot carry a stop-loss or a take-profit.")
    if not reduces:
        _check_leverage(inputs, margin, rules, value, side)
    financing = Financing(
        terms=settings,
        rate=margin.rate,
        fee_percent=rules.fee_percent,
        liquidation_price=None if margin.position else _liquidation_price(plan, entry, settings, rules),
        position=margin.position,
    )
    return replace(plan, market_price=best, trigger=trigger, financing=financing)


def closing_quantity(position: Position, percent: Decimal, market: Market) -> Decimal:
    """Return `percent` of a position in coins, rounded down. Refuse a part that is too small to trade."""
    if percent >= HUNDRED:
        return position.quantity
    quantity = round_down(position.quantity * percent / HUNDRED, market.quantity_step)
    if quantity < max(market.min_quantity, market.quantity_step):
        raise Refusal(
            f"{exact(percent)}% of {exact(position.quantity)} {market.pair.base} is too little to trade. Close more."
        )
    return quantity


def plan_close(
    position: Position, quantity: Decimal, purpose: OrderPurpose, limit: Decimal | None, rests: bool = False
) -> OrderPlan:
    """Plan a close: a market order if `limit` is None, a resting limit if `rests`, and else a crossing limit."""
    order_type = OrderType.MARKET if limit is None else OrderType.LIMIT if rests else OrderType.CROSSING
    return OrderPlan(
        position.ref.pair, position.ref.side.opposite, order_type, quantity, limit, None, role=purpose, closes=position
    )


def _leverage_rules(inputs: PlanInputs, side: Side) -> LeverageRules:
    """Return the market's leverage rules, or refuse if no position can be opened on that side."""
    title, market = inputs.exchange_title, inputs.market
    if market.lending is None or market.lending.most_leverage(side, ZERO) == 0:
        raise Refusal(
            f"{title} offers no margin for a {side.direction} in {market.pair.base}{market.pair.quote}. "
            "Leave out “margin” to trade the perpetual."
        )
    if market.lending.exit_only:
        raise Refusal(f"{title} lets positions in {market.pair.symbol} be closed, but not opened.")
    return market.lending


def _trigger(intent: OrderIntent, market: Market, best: Decimal | None) -> Decimal | None:
    """Return a stop order's rounded and validated trigger price, or None for any other order."""
    if intent.trigger is None:
        return None
    trigger = limit_price(intent.trigger, intent.side, market)
    if best is None or trigger == best:
        raise Refusal("A stop price must differ from the market's price, and that price must be known.")
    if intent.limit and intent.side.sign * (intent.limit.amount - trigger) < 0:
        raise Refusal(f"The limit must be at or {'above' if intent.side is Side.BUY else 'below'} the stop price.")
    return trigger


def _entry_size(intent: OrderIntent, inputs: PlanInputs, margin: MarginState, rules: LeverageRules) -> Size:
    """Convert a size that refers to margin into one in the quote currency.

    A percentage is the share of the margin to commit. An amount in the margin currency is converted at its rate.
    """
    size, settings = intent.size, margin.margin_settings
    if size.unit == settings.currency != inputs.market.pair.quote:
        return Size(size.amount / margin.rate, SizeUnit.RISK if size.measure is SizeUnit.RISK else SizeUnit.VALUE)
    if size.measure not in (SizeUnit.PERCENT, SizeUnit.OF_TOTAL):
        return size
    if settings.leverage is None:
        raise Refusal("A percentage needs a known leverage. Add one, such as 5x, or give coins or a value.")
    free = (margin.free or ZERO) / margin.rate
    if not free:
        raise Refusal(_insufficient_margin_text(inputs, margin, "There is no free margin."))
    share = (free + inputs.held / margin.rate * (size.measure is SizeUnit.OF_TOTAL)) * size.amount / HUNDRED
    cost_reserve = ((rules.fee_percent or inputs.fee_reserve_percent) + inputs.slippage_percent) / HUNDRED
    return Size(min(share * settings.leverage, free / (ONE / settings.leverage + cost_reserve)), SizeUnit.VALUE)


def _check_band(title: str, plan: OrderPlan, best: Decimal, rules: LeverageRules) -> None:
    """Refuse a limit that is priced further through the market than the exchange allows."""
    if plan.price and rules.band_percent and plan.side.sign * (plan.price / best - ONE) * HUNDRED > rules.band_percent:
        raise Refusal(
            f"{title} takes no limit more than {exact(rules.band_percent)}% through the market ({exact(best)})."
        )


def _check_leverage(inputs: PlanInputs, margin: MarginState, rules: LeverageRules, value: Decimal, side: Side) -> None:
    """Refuse an entry whose leverage is too high for its size, or that needs more margin than is free."""
    leverage, position = margin.margin_settings.leverage, margin.position
    if leverage is None:
        return
    max_leverage = rules.most_leverage(side, value + (position.quantity * position.entry if position else ZERO))
    if max_leverage is not None and leverage > max_leverage:
        allowed = (
            f"at most {exact(max_leverage)}x for a position of that size" if max_leverage else "no position that large"
        )
        raise Refusal(f"{inputs.exchange_title} allows {allowed}.")
    needed = value / leverage * margin.rate
    if margin.free is not None and needed > margin.free:
        currency = margin.margin_settings.currency
        cause = f"That needs {money(needed)} {currency} of margin, and {money(margin.free)} is free."
        raise Refusal(_insufficient_margin_text(inputs, margin, cause))


def _insufficient_margin_text(inputs: PlanInputs, margin: MarginState, cause: str) -> str:
    wallet = "futures wallet" if inputs.market.pair.kind is MarketKind.PERPETUAL else "wallet"
    currency = margin.margin_settings.currency
    return f"{cause} Use a smaller size, or put {currency} in your {wallet} on {inputs.exchange_title}."


def _liquidation_price(
    plan: OrderPlan, entry: Decimal, settings: MarginSettings, rules: LeverageRules
) -> Decimal | None:
    """Estimate the liquidation price of a new isolated perpetual position. Return None for any other."""
    if settings.leverage is None or settings.mode is MarginMode.CROSS or plan.pair.kind is MarketKind.MARGIN:
        return None
    sign = plan.side.sign
    price = entry * (ONE - sign / settings.leverage) / (ONE - sign * rules.maintenance_percent / HUNDRED)
    return price if price > 0 else None
