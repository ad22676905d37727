"""What an account would lose with its link."""

from collections.abc import Iterator

from botsvc.domain.errors import listed
from botsvc.services.users.accounts import Dependants
from handlers.telegram.views import phrases

_SHOWN = 8


def disconnect_warnings(dependants: Dependants) -> Iterator[str]:
    if orders := dependants.orders:
        yield f"⚠️ {phrases.counted(len(orders), 'open order')} will stay on the exchange, unwatched:"
        yield from (f"#{order.id} {phrases.terms(order)}" for order in orders[:_SHOWN])
    if dependants.positions:
        yield "⚠️ These will get no liquidation warning and no rescue:"
        yield from map(phrases.position, dependants.positions[:_SHOWN])
    if dependants.emulated_stops:
        yield f"🚨 {phrases.counted(dependants.emulated_stops, 'stop')} that I hold will be gone."
    if dependants.hooks:
        yield f"⚠️ These hooks will stop trading on it: {listed([hook.name for hook in dependants.hooks], 'and')}."
