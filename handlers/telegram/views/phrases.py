"""Formats the short phrases that several views and the web templates share."""

from decimal import Decimal

from aiogram.utils.formatting import Bold, Text

from botsvc.domain.accounts import AccountLabel
from botsvc.domain.amounts import approximate, exact, money
from botsvc.domain.markets import Balance, MarketKind, Pair, Side
from botsvc.domain.orders import Order, OrderPurpose, OrderType
from botsvc.domain.plans import OrderPlan
from botsvc.domain.positions import Bracket, MarginSettings, Position
from botsvc.domain.trades import TradeResult
from botsvc.services.commands.stops import EmulatedStop

_WIDE_SPREAD_PERCENT = Decimal("0.5")


def account(label: AccountLabel) -> str:
    return f"{label.name} ({label.exchange_title})"


def coins(quantity: Decimal, pair: Pair) -> str:
    return f"{exact(quantity)} {pair.base}"


def price(amount: Decimal, pair: Pair) -> str:
    return f"{exact(amount)} {pair.quote}".rstrip()


def counted(count: int, noun: str) -> str:
    """Format a count with its noun, as in "1 order" or "2 orders"."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def headline(icon: str, title: str, detail: str) -> Text:
    """Format a notification's first line: an icon, a bold title, and the detail."""
    return Text(f"{icon} ", Bold(f"{title}:"), f" {detail}")


def order_summary(order: Order) -> str:
    """Describe an order, as in "buy 0.01 BTC at 59,000 USDT"."""
    size = (
        f"{order.pair.base} for {price(order.spend, order.pair)}" if order.spend else coins(order.quantity, order.pair)
    )
    if order.role is not OrderPurpose.TRADE and order.pair.kind is not MarketKind.SPOT:
        action = f"close {size} of the {order.side.opposite.direction}"
    else:
        # An order placed outside the service may open or reduce a position, so only its side is certain.
        action = f"{order.pair.kind.verb(order.side) if order.aim else order.side} {size}"
    trigger = f", once the price reaches {exact(order.trigger)}" if order.trigger else ""
    if order.price is None:
        return f"{action}{' at market' if order.style is OrderType.MARKET else ''}{trigger}"
    if order.peg is not None:
        return f"{action} {pegged(order.side, order.peg, order.price, order.pair)}"
    bound = (" or less" if order.side is Side.BUY else " or more") if order.style is OrderType.CROSSING else ""
    return f"{action} at {price(order.price, order.pair)}{bound}{trigger}"


def pegged(side: Side, peg: Decimal, bound: Decimal, pair: Pair) -> str:
    """Describe an OTC order's price: `peg` percent from the reference price, but no worse than `bound`."""
    distance = f"{exact(abs(peg))}% {'above' if peg > 0 else 'below'}" if peg else "at"
    return f"OTC, {distance} the reference price, but at {'most' if side is Side.BUY else 'least'} {price(bound, pair)}"


def fee(in_quote: Decimal | None, in_coins: Decimal | None, pair: Pair) -> str:
    """Format the fees paid in the quote and base assets as a suffix, which is empty if there are none."""
    paid = [f"{money(amount)} {unit}" for amount, unit in ((in_quote, pair.quote), (in_coins, pair.base)) if amount]
    return f" · fee {' and '.join(paid)}" if paid else ""


def position(position: Position) -> str:
    """Describe a position, as in "long 0.01 BTCUSDT.P"."""
    return f"{position.ref.side.direction} {exact(position.quantity)} {position.ref.pair.symbol}"


def margin_settings(settings: MarginSettings) -> str:
    """Describe the leverage and margin mode, as in "5x isolated"."""
    return (
        f"{exact(settings.leverage)}x {settings.mode}"
        if settings.leverage
        else f"{settings.mode}, at the exchange's own leverage"
    )


def exits(bracket: Bracket) -> str:
    return ", ".join(f"{exit_.words} at {exact(level)}" for exit_, level in bracket.items())


def plan_warnings(plan: OrderPlan) -> list[str]:
    """Return a preview's lines about a wide spread, and about a stop that may be unable to close."""
    lines = []
    if plan.spread_percent and plan.spread_percent >= _WIDE_SPREAD_PERCENT:
        lines.append(f"⚠️ The spread is wide: {plan.spread_percent:.2f}%. Buying and selling at market loses that much.")
    return [*lines, f"⚠️ {plan.stop_warning}"] if plan.stop_warning else lines


def emulated_stop(stop: EmulatedStop) -> str:
    """Describe an emulated stop, trailing or fixed."""
    return (
        f"trailing stop of {exact(stop.trail)}%, now at {approximate(stop.price)}"
        if stop.trail
        else exits({stop.exit: stop.price})
    )


def margin(amount: Decimal, position: Position) -> str:
    """Format an amount given in the quote currency, converted to the margin currency if the rate is known."""
    return (
        f"{money(amount * position.rate)} {position.terms.currency}"
        if position.rate
        else f"{money(amount)} {position.ref.pair.quote}"
    )


def profit_or_loss(profit: Decimal, pair: Pair) -> str:
    return f"{'Loss' if profit < 0 else 'Profit'} {money(abs(profit))} {pair.quote}"


def trade_result(result: TradeResult, pair: Pair, label: AccountLabel) -> str:
    """State a trade's realised result, as in "Profit 12.50 USDT on this trade, after fees"."""
    subject = "this trade" if len(result.trade_ids) == 1 else f"these {len(result.trade_ids)} trades"
    missing = f", except any that {label.exchange_title} has not reported" if result.lacks_fee else ""
    return f"{profit_or_loss(result.net, pair)} on {subject}{'' if result.is_over else ' so far'}, after fees{missing}"


def distance(level: Decimal, mark: Decimal | None) -> str:
    """Format how far a level is from the mark, as in " (2.5% away)". Return "" if there is no mark."""
    return f" ({abs(level / mark - 1):.1%} away)" if mark else ""


def balance(balance: Balance) -> Text:
    return Text(
        Bold(balance.asset), f" {exact(balance.free)}", f" free, {exact(balance.held)} in use" if balance.held else ""
    )


def zone(name: str) -> str:
    """Format a time zone name, putting "UTC" before a bare offset."""
    return f"UTC{name}" if name[0] in "+-" else name
