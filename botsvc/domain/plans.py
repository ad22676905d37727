"""Turns an order intent into a plan: an order that is sized, priced and valid under the market's rules."""

from dataclasses import dataclass, field, replace
from decimal import Decimal

from botsvc.domain.amounts import CENT, HUNDRED, ONE, ZERO, exact, money, round_down, round_up
from botsvc.domain.errors import Refusal
from botsvc.domain.intents import ExitType, OrderIntent, Price, Size, SizeUnit, TimeInForce
from botsvc.domain.market_rules import bracket_prices, check_rules, crossing_price, entry_price
from botsvc.domain.markets import Market, MarketKind, Pair, Quote, Side
from botsvc.domain.orders import OrderPurpose, OrderType
from botsvc.domain.positions import Bracket, MarginSettings, Position

_DOLLARS = frozenset({"USDT", "USDC", "USD"})


@dataclass(frozen=True)
class Financing:
    """How a leveraged entry is financed."""

    # The leverage, margin mode and margin currency.
    terms: MarginSettings
    # The price of one unit of the quote currency, in the margin currency.
    rate: Decimal
    fee_percent: Decimal | None
    # An estimate, and only for a new isolated position.
    liquidation_price: Decimal | None
    # The open position that the order adds to or reduces.
    position: Position | None


@dataclass(frozen=True)
class OrderPlan:
    """An order that is sized, priced and ready to send."""

    pair: Pair
    side: Side
    # The order type.
    style: OrderType
    quantity: Decimal
    # The limit that is sent; None for a market order.
    price: Decimal | None
    # The best opposite price when the plan was made, where it was known.
    market_price: Decimal | None
    # For a leveraged entry: its financing, and its trigger price if it is a stop order.
    financing: Financing | None = None
    trigger: Decimal | None = None
    # For any entry: the stops, and the trailing distance in percent, to set once it fills.
    bracket: Bracket = field(default_factory=dict)
    trail: Decimal | None = None
    # On spot: the owner of the trade that the service may later sell by itself, if the order is part of one.
    owner: str | None = None
    # Always None. It stays because this class is public.
    coins_before: Decimal | None = None
    # For a close: its purpose, and the position that it closes.
    role: OrderPurpose = OrderPurpose.TRADE
    closes: Position | None = None
    time_in_force: TimeInForce | None = None
    # The value to spend, where the exchange takes a market buy only by value. `quantity` is then an estimate.
    spend: Decimal | None = None
    # For a pegged order: the percentage above the reference price. `price` is then the worst acceptable price.
    peg: Decimal | None = None
    # The book's spread when the plan was made, as a percentage of the ask. None unless both sides of it were read.
    spread_percent: Decimal | None = None
    # For an entry: why its stop may be unable to close it, as a sentence for the user.
    stop_warning: str | None = None
    # For an entry at market: the exits in `bracket` that were given as a percentage, with that percentage.
    distances: dict[ExitType, Decimal] = field(default_factory=dict)

    @property
    def expected_price(self) -> Decimal | None:
        return self.price if self.style in (OrderType.LIMIT, OrderType.PEGGED) else self.trigger or self.market_price

    @property
    def is_entry(self) -> bool:
        return self.side is Side.BUY if self.pair.kind is MarketKind.SPOT else self.closes is None

    @property
    def only_reduces(self) -> bool:
        """Whether a leveraged order is against the open position, and no larger than it."""
        position = self.financing.position if self.financing else None
        return position is not None and position.ref.side is not self.side and self.quantity <= position.quantity

    @property
    def trigger_is_above(self) -> bool:
        return bool(self.trigger and self.market_price and self.trigger > self.market_price)

    @property
    def value(self) -> Decimal | None:
        """The order's expected value in the quote currency, or None if no price is known."""
        return self.spend or (None if self.expected_price is None else self.quantity * self.expected_price)


@dataclass(frozen=True)
class PlanInputs:
    """The market data and account balances that planning needs besides the intent."""

    exchange_title: str
    market: Market
    slippage_percent: Decimal
    # The percentage reserved from a buy with the whole balance, where the fee is charged on top.
    fee_reserve_percent: Decimal = ZERO
    quote: Quote | None = None
    # The free balance of the asset that the order spends. None if it was not looked up.
    free: Decimal | None = None
    # The locked balance of that asset.
    held: Decimal = ZERO
    # Whether the exchange sizes a market buy by the value to spend, rather than in coins.
    buys_by_value: bool = False

    def share_of(self, measure: SizeUnit) -> Decimal:
        """Return the balance that a percentage size refers to: the total for OF_TOTAL, and otherwise what is free."""
        return (self.free or ZERO) + (self.held if measure is SizeUnit.OF_TOTAL else ZERO)


def spent_asset(pair: Pair, side: Side) -> str:
    return pair.quote if side is Side.BUY else pair.base


def needs_quote(intent: OrderIntent, market: Market, buys_by_value: bool) -> bool:
    """Return whether the order cannot be planned without the market's current price."""
    if intent.exits:
        return True
    if intent.limit is not None:
        return False
    size = intent.size
    in_coins = size_unit_of(size, market.pair) is SizeUnit.COINS and not (buys_by_value and intent.side is Side.BUY)
    return not (in_coins and market.takes_market_order(round_down(size.amount, market.quantity_step)))


def make_plan(intent: OrderIntent, given: PlanInputs) -> OrderPlan:
    """Size and price an intent, and refuse it if it breaks the market's rules or exceeds the free balance."""
    market, side = given.market, intent.side
    if not market.active:
        raise Refusal(f"{given.exchange_title} has stopped trading in {market.pair.symbol}.")
    best = None if given.quote is None else given.quote.against(side)

    if intent.limit is not None:
        price = limit_price(intent.limit, side, market)
        order_type = OrderType.LIMIT if intent.peg is None else OrderType.PEGGED
        plan = OrderPlan(market.pair, side, order_type, _quantity(intent, given, price, price), price, best)
        plan = replace(plan, time_in_force=intent.time_in_force, peg=intent.peg)
    elif best is not None:
        plan = _plan_at_market(intent, given, best)
    elif not needs_quote(intent, market, given.buys_by_value):
        plan = OrderPlan(
            market.pair, side, OrderType.MARKET, round_down(intent.size.amount, market.quantity_step), None, None
        )
    else:
        counterparties = "sellers" if side is Side.BUY else "buyers"
        raise Refusal(
            f"{given.exchange_title} shows no {counterparties} of {market.pair.symbol} right now, so there is no "
            "market price. Give a limit price instead."
        )
    check_rules(given.exchange_title, market, plan.quantity, plan.price, plan.expected_price)
    _check_funds(plan, given)
    if not intent.exits or plan.expected_price is None:
        return plan
    entry = entry_price(side, plan.expected_price, best)
    bracket = bracket_prices(intent.exits, side, entry, entry, market)
    is_at_market = intent.limit is None and intent.trigger is None
    distances = {exit_: level.amount for exit_, level in intent.exits.items() if level.is_percent and is_at_market}
    return replace(plan, bracket=bracket, trail=intent.trail, distances=distances)


def limit_price(price: Price, side: Side, market: Market) -> Decimal:
    """Round a limit to the market's price step, in the user's favour. Refuse a price in another currency."""
    if price.unit is not None and not is_unit(price.unit, market.pair.quote):
        raise Refusal(f"{market.pair.symbol} is priced in {market.pair.quote}, not in {price.unit}.")
    return (round_down if side is Side.BUY else round_up)(price.amount, market.price_step)


def _plan_at_market(intent: OrderIntent, inputs: PlanInputs, best: Decimal) -> OrderPlan:
    """Plan an order that has no limit: as a market order if the exchange can take it, or else a crossing limit."""
    market, side = inputs.market, intent.side
    cap = crossing_price(side, best, inputs.slippage_percent, market.price_step)
    worst = cap if side is Side.BUY else best

    quantity = _quantity(intent, inputs, best, worst)
    if market.takes_market_order(quantity):
        plan, measure = (
            OrderPlan(market.pair, side, OrderType.MARKET, quantity, None, best),
            size_unit_of(intent.size, market.pair),
        )
        if not (inputs.buys_by_value and side is Side.BUY):
            return plan
        if measure is SizeUnit.VALUE or measure.is_share:
            value = quantity * best if measure.is_share else intent.size.amount
            return replace(plan, spend=round_down(value, min(market.price_step, CENT)))
    # Sized at the cap, so that a buy by value can never spend more than was asked.
    return OrderPlan(market.pair, side, OrderType.CROSSING, _quantity(intent, inputs, worst, worst), cap, best)


def _quantity(intent: OrderIntent, inputs: PlanInputs, price: Decimal, worst_price: Decimal) -> Decimal:
    """Convert the intent's size to coins at `price`. A buy by percentage stays affordable at `worst_price`."""
    size, pair = intent.size, inputs.market.pair
    if not price:
        return ZERO
    measure = size_unit_of(size, pair)
    if measure is SizeUnit.COINS:
        coins = size.amount
    elif measure is SizeUnit.VALUE:
        coins = size.amount / price
    elif measure is SizeUnit.RISK:
        coins = size.amount / _loss_at_stop(intent, inputs, price)
    elif measure is SizeUnit.OF_POSITION:
        raise Refusal("A share of the position can size an exit, but not an entry.")
    elif not inputs.free:
        raise Refusal(f"The account has no free {spent_asset(pair, intent.side)}. See /balance and /orders.")
    elif intent.side is Side.SELL:
        coins = min(inputs.free, inputs.share_of(measure) * size.amount / HUNDRED)
    else:
        affordable = inputs.free / (ONE + inputs.fee_reserve_percent / HUNDRED) / worst_price
        coins = min(inputs.share_of(measure) * size.amount / HUNDRED / price, affordable)
    return round_down(coins, inputs.market.quantity_step)


def _loss_at_stop(intent: OrderIntent, inputs: PlanInputs, price: Decimal) -> Decimal:
    """Return the loss on one coin if the stop-loss is hit, before fees."""
    if ExitType.STOP_LOSS not in intent.exits:
        raise Refusal("A risk is the loss at the stop, so it needs a stop-loss.")
    entry = entry_price(intent.side, price, inputs.quote.against(intent.side) if inputs.quote else None)
    return abs(price - bracket_prices(intent.exits, intent.side, entry, entry, inputs.market)[ExitType.STOP_LOSS])


def size_unit_of(size: Size, pair: Pair) -> SizeUnit:
    """Return what a size measures in this market, given the unit typed with it. Refuse a unit that does not fit."""
    if size.unit is None or (size.measure is SizeUnit.RISK and is_unit(size.unit, pair.quote)):
        return size.measure
    if is_unit(size.unit, pair.quote) and size.measure is not SizeUnit.COINS:
        return SizeUnit.VALUE
    if size.unit == pair.base and size.measure not in (SizeUnit.VALUE, SizeUnit.RISK):
        return SizeUnit.COINS
    raise Refusal(
        f"{size} does not fit {pair.symbol}. Give a number of coins in {pair.base}, or a value in {pair.quote}."
    )


def is_unit(unit: str, asset: str) -> bool:
    """Return whether a typed unit means the asset. "$" means any of USDT, USDC and USD."""
    return unit == asset or (unit == "$" and asset in _DOLLARS)


def _check_funds(plan: OrderPlan, inputs: PlanInputs) -> None:
    if inputs.free is None:
        return
    asset = spent_asset(plan.pair, plan.side)
    if plan.side is Side.SELL:
        if plan.quantity > inputs.free:
            advice = " Use the size “all” to sell what there is." if inputs.free else ""
            raise Refusal(f"That sells {exact(plan.quantity)} {asset}, and {exact(inputs.free)} is free.{advice}")
    elif (price := plan.price or plan.market_price) and plan.quantity * price > inputs.free:
        raise Refusal(
            f"{exact(plan.quantity)} {plan.pair.base} needs {money(plan.quantity * price)} {asset}, "
            f"and {money(inputs.free)} is free. "
            f"Use a smaller size, a value such as 100 {asset}, or a share such as 50%."
        )
