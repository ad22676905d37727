"""Fixtures that connect one adapter to its simulator."""

from dataclasses import dataclass

import pytest

from botsvc.common.clock import system_clock
from botsvc.config import PREFIX, load_settings
from botsvc.domain.markets import MarketKind
from botsvc.exchanges.paper.exchange import Paper
from botsvc.exchanges.ports import Credentials, Exchange, Session, Venue
from botsvc.exchanges.registry import open_exchanges
from botsvc.sandbox.exchanges import ExchangeSim, SimAccount
from tests.contract.account_control import DictStore, PaperAccountControl, SimAccountControl
from tests.world import OUTSIDE_ADDRESSES, QUICK, SIMULATORS

# An adapter that is not under test must not keep its real address.
NOWHERE = dict.fromkeys(OUTSIDE_ADDRESSES, "http://127.0.0.1:9")


@dataclass
class Rig:
    """An adapter under test, with its simulator and one account. `backstage` reaches that account directly.

    For paper, `sim` is CoinDCX's and supplies only prices, and only the key of `account` is used.
    """

    sim: ExchangeSim
    account: SimAccount
    exchange: Exchange
    kind: MarketKind
    venue: Venue
    session: Session
    backstage: SimAccountControl | PaperAccountControl

    def another_session(self, secret=None):
        """Open a new session on the same account, optionally with a different secret."""
        return self.exchange.sessions(Credentials(self.account.key, secret or self.account.secret))[self.kind]


@pytest.fixture(params=["reference", "notes"])
def style(request):
    """The simulator's dialect: as the API reference describes it, or as observed in the field ("notes")."""
    return request.param


@pytest.fixture
def pace():
    """The adapter's `Timings`."""
    return QUICK


@pytest.fixture
async def rig(exchange, kind, style, pace):
    real = "coindcx" if exchange == "paper" else exchange
    async with SIMULATORS[real](style).running() as sim:
        if pace is QUICK:
            sim.rate_limit_per_second = 10_000
        settings = load_settings({PREFIX + name: value for name, value in (NOWHERE | sim.settings).items()})
        exchanges = open_exchanges(settings, system_clock, pace)
        assert exchanges.keys() <= SIMULATORS.keys()
        account = sim.open_account()
        if exchange == "paper":
            store = DictStore()
            exchanges[exchange] = Paper(exchanges[real], store, system_clock, pace)
            sessions = exchanges[exchange].sessions(Credentials(account.key, ""))
            control = PaperAccountControl(sim, store, account.key, sessions, pace)
        else:
            control = SimAccountControl(sim, account)
        rig = Rig(sim, account, exchanges[exchange], kind, exchanges[exchange].venues[kind], None, control)
        rig.session = rig.another_session()
        yield rig
        await rig.session.close()
        for each in exchanges.values():
            await each.close()
