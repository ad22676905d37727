"""Simulated exchanges that speak their wire protocols on loopback."""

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
