from dataclasses import dataclass

import pytest

from botsvc.clock import system_clock
from botsvc.config import PREFIX, Settings, load_settings
from botsvc.exchanges.ports import Credentials, Session, Venue
from botsvc.exchanges.registry import open_venues
from botsvc.sandbox.exchanges import ExchangeSim, SimAccount
from tests.world import QUICK, SIMULATORS

# An adapter that is not under test must not keep its real address.
NOWHERE = {name.upper(): "http://127.0.0.1:9" for name in Settings.model_fields if name.endswith("_url")}


@dataclass
class Rig:
    sim: ExchangeSim
    account: SimAccount
    venue: Venue
    session: Session


@pytest.fixture(params=["reference", "notes"])
def style(request):
    return request.param


@pytest.fixture
def pace():
    return QUICK


@pytest.fixture
async def rig(exchange, style, pace):
    async with SIMULATORS[exchange](style).running() as sim:
        if pace is QUICK:
            sim.rate_limit_per_second = 10_000
        settings = load_settings({PREFIX + name: value for name, value in (NOWHERE | sim.settings).items()})
        venues = open_venues(settings, system_clock, pace)
        assert venues.keys() == SIMULATORS.keys()
        account = sim.open_account()
        session = venues[exchange].session(Credentials(account.key, account.secret))
        yield Rig(sim, account, venues[exchange], session)
        await session.close()
        for venue in venues.values():
            await venue.close()
