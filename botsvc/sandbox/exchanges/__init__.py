"""Simulated exchanges that serve their real wire protocols on loopback.

`base` has the controls that tests use, `gateway` the request pipeline, `matching` the spot engine and `perps` the
futures engine. Each exchange has a package of its own. From the rest of botsvc it imports only
`botsvc.sandbox.loopback`.

Comments name the source of a behaviour. "The reference" is the exchange's published API reference, and "the notes" are
reports from the field. Where the two disagree, a simulator's `style` picks one.
"""

from botsvc.sandbox.exchanges.base import ExchangeSim
from botsvc.sandbox.exchanges.bitdax.sim import BitdaxSim
from botsvc.sandbox.exchanges.cobidex.sim import CobidexSim
from botsvc.sandbox.exchanges.coindcx.sim import CoinDcxSim
from botsvc.sandbox.exchanges.coinstore.sim import CoinstoreSim
from botsvc.sandbox.exchanges.faults import Fault
from botsvc.sandbox.exchanges.model import SimAccount, SimOrder
from botsvc.sandbox.exchanges.perps.orders import PerpOrder
from botsvc.sandbox.exchanges.perps.positions import SimPosition

__all__ = [
    "BitdaxSim",
    "CobidexSim",
    "CoinDcxSim",
    "CoinstoreSim",
    "ExchangeSim",
    "Fault",
    "PerpOrder",
    "SimAccount",
    "SimOrder",
    "SimPosition",
]
