"""The list of real exchanges that users can connect. A new adapter is added here."""

from botsvc.common.clock import Clock
from botsvc.common.timings import Timings
from botsvc.config import Settings
from botsvc.exchanges.bitdax.exchange import Bitdax
from botsvc.exchanges.cobidex.exchange import Cobidex
from botsvc.exchanges.coindcx.exchange import CoinDcx
from botsvc.exchanges.coinstore.exchange import Coinstore
from botsvc.exchanges.ports import Exchange
from botsvc.exchanges.routing import exchange_route, use_route


def open_exchanges(settings: Settings, clock: Clock, pace: Timings) -> dict[str, Exchange]:
    """Create each real exchange's adapter, keyed by its profile name. The caller must close them.

    This also sets the route, with its proxy, that every adapter's connections take.
    """
    use_route(exchange_route(settings))
    exchanges: list[Exchange] = [
        CoinDcx(settings, clock, pace),
        Coinstore(settings, clock, pace),
        Bitdax(settings, clock, pace),
        Cobidex(settings, clock, pace),
    ]
    return {exchange.profile.name: exchange for exchange in exchanges}
