"""Describes what would be left unmonitored if an account were disconnected."""

from collections.abc import Iterator

from botsvc.domain.errors import listed
from botsvc.services.users.accounts import Dependants
from handlers.telegram.views import phrases

_MAX_LISTED = 8


def disconnect_warnings(dependants: Dependants) -> Iterator[str]:
    """Yield warnings about the account's open orders, positions, emulated stops and hooks."""
    if orders := dependants.orders:
        yield f"⚠️ {phrases.counted(len(orders), 'open order')} will stay on the exchange, unwatched:"
        yield from (f"#{order.id} {phrases.order_summary(order)}" for order in orders[:_MAX_LISTED])
    if dependants.positions:
        yield "⚠️ These will get no liquidation warning and no rescue:"
        yield from map(phrases.position, dependants.positions[:_MAX_LISTED])
    if dependants.emulated_stops:
        yield f"🚨 {phrases.counted(dependants.emulated_stops, 'stop')} that I hold will be gone."
    if dependants.exits:
        yield f"🚨 {phrases.counted(dependants.exits, 'exit')} under way will be given up."
    if dependants.hooks:
        yield f"⚠️ These hooks will stop trading on it: {listed([hook.name for hook in dependants.hooks], 'and')}."
