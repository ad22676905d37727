"""Writes a parsed alert back in the native format, to show how it was understood."""

from decimal import Decimal

from botsvc.domain.amounts import plain
from botsvc.domain.intents import ExitLevel, Size, SizeUnit
from botsvc.domain.markets import MarketKind, MarketName
from botsvc.domain.signals import Action, Signal
from botsvc.parsing.alerts.alert import Alert

OrderDescription = dict[str, str | bool]

_SIZE_FIELDS = {
    SizeUnit.VALUE: "quote",
    SizeUnit.PERCENT: "percent",
    SizeUnit.RISK: "risk",
    SizeUnit.OF_POSITION: "percent_of_position",
    SizeUnit.OF_TOTAL: "percent_of_total",
}


def describe(alert: Alert) -> OrderDescription | list[OrderDescription]:
    """Return the alert in the native format: one object for a single order, and a list for several."""
    shared = {"fired_at": alert.fired_at.isoformat() if alert.fired_at else None, "signal_id": alert.signal_id}
    orders: list[OrderDescription] = [
        {name: value for name, value in (_fields(each) | shared).items() if value} for each in alert.signals
    ]
    return orders[0] if len(orders) == 1 else orders


def _fields(signal: Signal) -> dict[str, str | bool | None]:
    order_type = (
        "_".join(name for name, price in (("stop", signal.trigger), ("limit", signal.limit)) if price) or "market"
    )
    return {
        "action": None if signal.action is Action.TARGET else signal.action.value,
        "symbol": signal.market.letters,
        "perpetual": signal.market.kind is MarketKind.PERPETUAL,
        "closes_only": signal.closes_only.direction if signal.closes_only else None,
        "position": _plain(signal.position),
        "prev_position": _plain(signal.prev_position),
        **(_size(signal.size, signal.market) if signal.size else {}),
        "order_type": order_type,
        "limit_price": _plain(signal.limit.amount if signal.limit else None),
        "trigger_price": _plain(signal.trigger.amount if signal.trigger else None),
        "price": _plain(signal.chart_price),
        "leverage": _plain(signal.leverage),
        **{exit_.value: _level(level) for exit_, level in signal.levels.items()},
        "trail": f"{plain(signal.trail)}%" if signal.trail else None,
        "note": signal.note,
    }


def _size(size: Size, market: MarketName) -> dict[str, str | None]:
    # Only the exchange's market list can decide what a unit means, but the end of the market's name predicts it.
    is_value = size.measure is SizeUnit.BY_UNIT and market.letters.endswith(size.unit or "")
    return {"quote" if is_value else _SIZE_FIELDS.get(size.measure, "quantity"): plain(size.amount), "unit": size.unit}


def _level(level: ExitLevel) -> str:
    return "±" * level.is_offset + plain(level.amount) + "%" * level.is_percent


def _plain(amount: Decimal | None) -> str | None:
    return None if amount is None else plain(amount)
