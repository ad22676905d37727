"""Parses CoinDCX's futures replies into domain objects."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from typing import Any

from botsvc.domain.amounts import HUNDRED, ONE, ZERO
from botsvc.domain.intents import ExitType, MarginMode, TimeInForce
from botsvc.domain.market_data import PerpetualStatistics
from botsvc.domain.markets import Balance, LeverageRules, Market, MarketKind, Pair, Side
from botsvc.domain.orders import OrderPurpose, OrderReport, OrderStatus, OrderType
from botsvc.domain.positions import CrossPool, MarginSettings, Position, PositionRef
from botsvc.exchanges import wire
from botsvc.exchanges.coindcx.spot import parse as spot
from botsvc.exchanges.server_clock import ServerClock

# CoinDCX may split an exit or a liquidation into a group of orders. This prefix marks the id of such a group.
GROUP_PREFIX = "group:"
EXIT_TYPES = {ExitType.STOP_LOSS: "stop_market", ExitType.TAKE_PROFIT: "take_profit_market"}
TIMES_IN_FORCE = {TimeInForce.IOC: "immediate_or_cancel", TimeInForce.FOK: "fill_or_kill"}

_SPANS = {"1H": "1h", "1D": "1d", "1W": "1w", "1M": "1mo"}
_PURPOSES = {"exit": OrderPurpose.CLOSE, "liquidate": OrderPurpose.LIQUIDATION}
# Below this, the margin ratio has too few digits to give the equity.
_MIN_USABLE_RATIO = Decimal("0.0001")


def pair(name: str) -> Pair:
    """Parse an instrument name such as `B-BTC_USDT`."""
    base, quote = name.partition("-")[2].upper().rsplit("_", 1)
    return Pair(base, quote, MarketKind.PERPETUAL)


def market(row: Any) -> Market:
    tiers = {wire.amount(k): wire.amount(v) for k, v in (row.get("dynamic_position_leverage_details") or {}).items()}
    safety = {wire.amount(k): wire.amount(v) for k, v in (row.get("dynamic_safety_margin_details") or {}).items()}
    leverage_rules = LeverageRules(
        tiers=dict.fromkeys(Side, tiers) if tiers else None,
        fee_percent=wire.positive(row.get("taker_fee")),
        band_percent=wire.positive(row.get("multiplier_up")),
        exit_only=bool(row.get("exit_only")),
    )
    return Market(
        pair=pair(row["pair"]),
        quantity_step=wire.amount(row["quantity_increment"]),
        price_step=wire.amount(row["price_increment"]),
        min_quantity=wire.positive(row.get("min_quantity")) or ZERO,
        max_quantity=wire.positive(row.get("max_quantity")),
        min_value=wire.positive(row.get("min_notional")) or ZERO,
        min_price=wire.positive(row.get("min_price")) or ZERO,
        max_price=wire.positive(row.get("max_price")),
        max_market_quantity=wire.positive(row.get("max_market_order_quantity")),
        active=row.get("status", "active") == "active",
        lending=replace(leverage_rules, maintenance_percent=safety[min(safety)]) if safety else leverage_rules,
    )


def statistics(stats: Any, prices: Any) -> PerpetualStatistics:
    """Combine a pair's statistics with its current prices. Either may be empty."""

    def number(value: Any) -> Decimal | None:
        return None if value in (None, "") else wire.amount(value)

    spans, shares = {"1D": prices.get("pc")} | (stats.get("price_change_percent") or {}), stats.get("position") or {}
    rate = number(prices.get("fr"))
    return PerpetualStatistics(
        changes={name: change for span, name in _SPANS.items() if (change := number(spans.get(span))) is not None},
        long_by_count=number((shares.get("count_percent") or {}).get("long")),
        long_by_value=number((shares.get("value_percent") or {}).get("long")),
        funding_rate=None if rate is None else rate * HUNDRED,
    )


def wallets(data: Any) -> list[Balance]:
    """Parse the futures wallets, counting all margin as held.

    CoinDCX's `balance` excludes isolated margin, but still includes cross margin.
    """
    balances = []
    for row in wire.rows(data):
        cross = sum((wire.amount(row.get(name) or 0) for name in ("cross_order_margin", "cross_user_margin")), ZERO)
        free = max(ZERO, wire.amount(row["balance"]) - cross)
        balances.append(Balance(row["currency_short_name"].upper(), free, wire.amount(row["locked_balance"]) + cross))
    return balances


def terms(row: Any) -> MarginSettings:
    """Parse a row's leverage, margin mode and margin currency."""
    mode = MarginMode.CROSS if str(row.get("margin_type")).lower() == "crossed" else MarginMode.ISOLATED
    return MarginSettings(
        wire.positive(row.get("leverage")), mode, (row.get("margin_currency_short_name") or "USDT").upper()
    )


def position(row: Any) -> Position | None:
    """Parse a position row, or return None if it is flat: every pair that was ever traded keeps its row."""
    signed = wire.amount(row["active_pos"])
    if not signed:
        return None
    row_pair, settings = pair(row["pair"]), terms(row)
    triggers = {exit_: wire.positive(row.get(f"{exit_}_trigger")) for exit_ in ExitType}
    return Position(
        ref=PositionRef(row_pair, Side.BUY if signed > 0 else Side.SELL, settings.currency),
        exchange_id=wire.identifier(row["id"]),
        quantity=abs(signed),
        entry=wire.amount(row["avg_price"]),
        terms=settings,
        margin=wire.amount(row.get("locked_margin") or 0),
        liquidation_price=None if settings.mode is MarginMode.CROSS else wire.positive(row.get("liquidation_price")),
        bracket={exit_: price for exit_, price in triggers.items() if price},
        rate=ONE if settings.currency == row_pair.quote else wire.positive(row.get("settlement_currency_avg_price")),
    )


def idle_terms(rows: list[Any]) -> Iterator[tuple[Pair, MarginSettings]]:
    """Yield the margin settings of each pair whose position is flat.

    An unreadable row is skipped. That only costs a later entry one more request, and hides no position.
    """
    for row in rows:
        with suppress(*wire.MALFORMED):
            if not wire.amount(row["active_pos"]):
                yield pair(row["pair"]), terms(row)


def cross_pool(row: Any) -> CrossPool:
    """Parse the funds and maintenance margin behind all cross positions.

    Equity is derived from the margin ratio where possible, since the exchange liquidates by that ratio.
    """
    maintenance, ratio = wire.amount(row["maintenance_margin"]), wire.amount(row.get("margin_ratio_cross") or 0)
    if ratio >= _MIN_USABLE_RATIO:
        equity = maintenance / ratio
    else:
        equity = wire.amount(row["total_account_equity"]) - wire.amount(row.get("total_initial_margin_isolated") or 0)
    return CrossPool(equity - wire.amount(row["pnl"]), maintenance)


def order_id(row: Any) -> str:
    """Return the id under which an order is reported. The parts of a split order share their group's id."""
    group = row.get("group_id")
    return wire.identifier(row["id"]) if group in (None, "", "None") else f"{GROUP_PREFIX}{group}"


def exit_of(row: Any) -> ExitType | None:
    """Return whether an order is a position's stop-loss or its take-profit, or None if it is neither."""
    if row.get("stage") != "tpsl_exit":
        return None
    return ExitType.TAKE_PROFIT if row["order_type"].startswith("take_profit") else ExitType.STOP_LOSS


def orders(rows: Iterable[Any], server_clock: ServerClock) -> list[OrderReport]:
    """Parse order rows into reports, least recently updated first, merging the parts of split orders.

    A position's stop-loss and take-profit are left out until they trade, since they show on the position.
    """
    groups: dict[str, list[OrderReport]] = defaultdict(list)
    for row in sorted({row["id"]: row for row in rows}.values(), key=millis):
        report = order(row, server_clock)
        if report.filled or not exit_of(row):
            groups[report.exchange_id].append(report)
    return [_merged(parts) for parts in groups.values()]


def millis(row: Any, field: str = "updated_at") -> int:
    """Return a row's time field in Unix milliseconds, falling back to its creation time and then to 0."""
    moment = wire.moment(row.get(field) or row.get("created_at"))
    return round(moment.timestamp() * 1000) if moment else 0


def order(row: Any, server_clock: ServerClock) -> OrderReport:
    at_market, exit_ = "market" in row["order_type"], exit_of(row)
    report = spot.order(row, pair(row["pair"]), server_clock)
    return replace(
        report,
        exchange_id=order_id(row),
        # The futures API may ignore a client id, so a null one does not prove that the order is not ours.
        client_id=None,
        style=OrderType.MARKET if at_market else OrderType.LIMIT,
        price=None if at_market else wire.positive(row.get("price")),
        role=OrderPurpose(exit_.value) if exit_ else _PURPOSES.get(row.get("stage"), OrderPurpose.TRADE),
        trigger=None if exit_ else wire.positive(row.get("stop_price")),
        position_tag=(row.get("margin_currency_short_name") or "").upper() or None,
    )


def _merged(parts: list[OrderReport]) -> OrderReport:
    """Merge the parts of a split order into one report."""
    if len(parts) == 1:
        return parts[0]
    states, filled = {part.state for part in parts}, sum((part.filled for part in parts), ZERO)
    priced = filled and all(part.average_price or not part.filled for part in parts)
    return replace(
        parts[-1],
        state=OrderStatus.OPEN
        if OrderStatus.OPEN in states
        else states.pop()
        if len(states) == 1
        else OrderStatus.CANCELLED,
        quantity=sum((part.quantity for part in parts), ZERO),
        filled=filled,
        average_price=sum((part.filled * (part.average_price or 0) for part in parts), ZERO) / filled
        if priced
        else None,
        fee=sum((part.fee or ZERO for part in parts), ZERO) or None,
        created_at=parts[0].created_at,
    )
