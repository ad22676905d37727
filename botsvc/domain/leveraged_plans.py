"""Plans that open and close leveraged positions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal

from botsvc.domain.amounts import HUNDRED, ONE, ZERO, exact, money, round_down
from botsvc.domain.errors import Refusal
from botsvc.domain.intents import MarginMode, OrderIntent, Size, SizeUnit
from botsvc.domain.market_rules import crossing_price, entry_price
from botsvc.domain.markets import LeverageRules, Market, MarketKind, Quote, Side
from botsvc.domain.orders import OrderPurpose, OrderType
from botsvc.domain.plans import Financing, OrderPlan, PlanInputs, limit_price, make_plan
from botsvc.domain.positions import MarginSettings, Position

# A close that goes as a crossing limit is tried this often, each time twice as wide, and never wider than the bound.
CLOSE_ATTEMPTS = 4
WIDEST_CLOSE_PERCENT = Decimal(5)


@dataclass(frozen=True)
class MarginState:
    """The account, as it bears on an entry."""

    margin_settings: MarginSettings
    # The open position that the order would add to or reduce.
    position: Position | None
    # In the margin's currency. None where the wallet was not read.
    free: Decimal | None
    # That currency's price for one unit of the quote currency.
    rate: Decimal


def choose_margin_settings(
    intent: OrderIntent, default: MarginSettings, in_market: Sequence[Position], nets: bool
) -> tuple[MarginSettings, Position | None]:
    """An open position keeps its terms, and a new one takes the account's. Also returns the one that it joins."""
    alike = [position for position in in_market if intent.currency in (None, position.terms.currency)]
    if len({position.terms.currency for position in alike}) > 1:
        raise Refusal("You have positions in that market with different margins. Say which, as in: with usdt")
    base = alike[0].terms if alike else default
    if alike and intent.mode not in (None, base.mode):
        raise Refusal(f"Your open position has {base.mode} margin, which cannot change until it is closed.")
    terms = MarginSettings(intent.leverage or base.leverage, intent.mode or base.mode, intent.currency or base.currency)
    return terms, next((position for position in alike if nets or position.ref.side is intent.side), None)


def plan_entry(intent: OrderIntent, given: PlanInputs, standing: MarginState) -> OrderPlan:
    market, side, terms = given.market, intent.side, standing.margin_settings
    lending = _lending(given, side)
    best = given.quote.against(side) if given.quote else None
    trigger = _trigger(intent, market, best)
    quote = Quote(trigger, trigger) if trigger else given.quote
    plan = make_plan(replace(intent, size=_size(intent, given, standing, lending)), replace(given, quote=quote))
    if trigger and plan.style is OrderType.CROSSING:
        raise Refusal(f"{given.exchange_title} takes no market order of that size. Add a limit price after @.")
    price, value = plan.expected_price, plan.value
    if price is None or value is None:
        raise Refusal(f"{given.exchange_title} gives no price for {market.pair.symbol} right now. Try again shortly.")
    if best and not trigger:
        _check_band(given.exchange_title, plan, best, lending)

    reduces = standing.position is not None and standing.position.ref.side is not side
    entry = entry_price(side, price, None if trigger else best)
    if plan.bracket and reduces:
        raise Refusal("That order reduces your open position, so it cannot carry a stop-loss or a take-profit.")
    if not reduces:
        _check_leverage(given, standing, lending, value, side)
    financing = Financing(
        terms=terms,
        rate=standing.rate,
        fee_percent=lending.fee_percent,
        liquidation_price=None if standing.position else _liquidation_price(plan, entry, terms, lending),
        position=standing.position,
    )
    return replace(plan, market_price=best, trigger=trigger, financing=financing)


def closing_quantity(position: Position, percent: Decimal, market: Market) -> Decimal:
    if percent >= HUNDRED:
        return position.quantity
    quantity = round_down(position.quantity * percent / HUNDRED, market.quantity_step)
    if quantity < max(market.min_quantity, market.quantity_step):
        raise Refusal(
            f"{exact(percent)}% of {exact(position.quantity)} {market.pair.base} is too little to trade. Close more."
        )
    return quantity


def plan_close(
    position: Position, quantity: Decimal, role: OrderPurpose, limit: Decimal | None, rests: bool = False
) -> OrderPlan:
    style = OrderType.MARKET if limit is None else OrderType.LIMIT if rests else OrderType.CROSSING
    return OrderPlan(
        position.ref.pair, position.ref.side.opposite, style, quantity, limit, None, role=role, closes=position
    )


def closing_limit(position: Position, given: PlanInputs) -> Decimal:
    side = position.ref.side.opposite
    best = given.quote.against(side) if given.quote else None
    if best is None:
        raise Refusal(f"{given.exchange_title} shows no price to close {position.ref.pair.symbol} at.")
    return crossing_price(side, best, given.slippage_percent, given.market.price_step)


def closing_slippage(first_percent: Decimal, attempt: int) -> Decimal:
    return min(first_percent * (1 << attempt), max(first_percent, WIDEST_CLOSE_PERCENT))


def _lending(given: PlanInputs, side: Side) -> LeverageRules:
    title, market = given.exchange_title, given.market
    if market.lending is None or market.lending.most_leverage(side, ZERO) == 0:
        raise Refusal(
            f"{title} offers no margin for a {side.direction} in {market.pair.base}{market.pair.quote}. "
            "Leave out “margin” to trade the perpetual."
        )
    if market.lending.exit_only:
        raise Refusal(f"{title} lets positions in {market.pair.symbol} be closed, but not opened.")
    return market.lending


def _trigger(intent: OrderIntent, market: Market, best: Decimal | None) -> Decimal | None:
    if intent.trigger is None:
        return None
    trigger = limit_price(intent.trigger, intent.side, market)
    if best is None or trigger == best:
        raise Refusal("A stop price must differ from the market's price, and that price must be known.")
    if intent.limit and intent.side.sign * (intent.limit.amount - trigger) < 0:
        raise Refusal(f"The limit must be at or {'above' if intent.side is Side.BUY else 'below'} the stop price.")
    return trigger


def _size(intent: OrderIntent, given: PlanInputs, standing: MarginState, lending: LeverageRules) -> Size:
    """A percentage is the margin to commit, and a value in the margin's currency is converted."""
    size, terms = intent.size, standing.margin_settings
    if size.unit == terms.currency != given.market.pair.quote:
        return Size(size.amount / standing.rate, SizeUnit.RISK if size.measure is SizeUnit.RISK else SizeUnit.VALUE)
    if size.measure not in (SizeUnit.PERCENT, SizeUnit.OF_TOTAL):
        return size
    if terms.leverage is None:
        raise Refusal("A percentage needs a known leverage. Add one, such as 5x, or give coins or a value.")
    free = (standing.free or ZERO) / standing.rate
    if not free:
        raise Refusal(_short_of_funds(given, standing, "There is no free margin."))
    share = (free + given.held / standing.rate * (size.measure is SizeUnit.OF_TOTAL)) * size.amount / HUNDRED
    room = ((lending.fee_percent or given.fee_reserve_percent) + given.slippage_percent) / HUNDRED
    return Size(min(share * terms.leverage, free / (ONE / terms.leverage + room)), SizeUnit.VALUE)


def _check_band(title: str, plan: OrderPlan, best: Decimal, lending: LeverageRules) -> None:
    if (
        plan.price
        and lending.band_percent
        and plan.side.sign * (plan.price / best - ONE) * HUNDRED > lending.band_percent
    ):
        raise Refusal(
            f"{title} takes no limit more than {exact(lending.band_percent)}% through the market ({exact(best)})."
        )


def _check_leverage(
    given: PlanInputs, standing: MarginState, lending: LeverageRules, value: Decimal, side: Side
) -> None:
    leverage, held = standing.margin_settings.leverage, standing.position
    if leverage is None:
        return
    most = lending.most_leverage(side, value + (held.quantity * held.entry if held else ZERO))
    if most is not None and leverage > most:
        allowed = f"at most {exact(most)}x for a position of that size" if most else "no position that large"
        raise Refusal(f"{given.exchange_title} allows {allowed}.")
    needed = value / leverage * standing.rate
    if standing.free is not None and needed > standing.free:
        currency = standing.margin_settings.currency
        cause = f"That needs {money(needed)} {currency} of margin, and {money(standing.free)} is free."
        raise Refusal(_short_of_funds(given, standing, cause))


def _short_of_funds(given: PlanInputs, standing: MarginState, cause: str) -> str:
    wallet = "futures wallet" if given.market.pair.kind is MarketKind.PERPETUAL else "wallet"
    currency = standing.margin_settings.currency
    return f"{cause} Use a smaller size, or put {currency} in your {wallet} on {given.exchange_title}."


def _liquidation_price(
    plan: OrderPlan, entry: Decimal, terms: MarginSettings, lending: LeverageRules
) -> Decimal | None:
    if terms.leverage is None or terms.mode is MarginMode.CROSS or plan.pair.kind is MarketKind.MARGIN:
        return None
    sign = plan.side.sign
    price = entry * (ONE - sign / terms.leverage) / (ONE - sign * lending.maintenance_percent / HUNDRED)
    return price if price > 0 else None
