"""An alert that has been read, written back in our own format."""

from botsvc.domain.amounts import plain
from botsvc.domain.intents import Intent, Measure
from botsvc.signals.alert import Alert


def describe(alert: Alert) -> dict[str, str] | list[dict[str, str]]:
    """One object for one order, and a list for several."""
    shared = {"fired_at": alert.fired_at and alert.fired_at.isoformat(), "signal_id": alert.signal_id}
    orders = [{name: value for name, value in (_fields(each) | shared).items() if value} for each in alert.intents]
    return orders[0] if len(orders) == 1 else orders


def _fields(intent: Intent) -> dict[str, str | None]:
    size, letters = intent.size, intent.market.letters
    # The exchange's list has the last word on a unit; the name's ending shows what it will say.
    is_value = size.measure is Measure.VALUE or (size.unit is not None and letters.endswith(size.unit))
    size_field = "percent" if size.measure is Measure.PERCENT else "quote" if is_value else "quantity"
    return {
        "action": intent.side.value,
        "symbol": letters,
        size_field: plain(size.amount),
        "unit": size.unit,
        "order_type": "limit" if intent.limit else "market",
        "limit_price": plain(intent.limit.amount) if intent.limit else None,
        "note": intent.note,
    }
