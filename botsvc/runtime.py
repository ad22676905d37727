"""Builds the services, starts their workers, and stops them in order."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass

from botsvc.clock import Clock
from botsvc.config import Settings
from botsvc.exchanges.registry import open_venues
from botsvc.pace import Pace
from botsvc.redaction import keep_secret
from botsvc.services.access import Access
from botsvc.services.alerts import Alerts
from botsvc.services.core import Core
from botsvc.services.execution import Executor
from botsvc.services.hooks import Hooks
from botsvc.services.lanes import Lanes
from botsvc.services.ledger import Ledger
from botsvc.services.linking import Linking
from botsvc.services.links import Links
from botsvc.services.mailbox import Conversations, Mailbox
from botsvc.services.order_desk import OrderDesk
from botsvc.services.overview import Overview
from botsvc.services.planning import Planner
from botsvc.services.reconcile import Reconciler
from botsvc.services.trading import Trading
from botsvc.services.watchers import Watchers
from botsvc.storage.database import Database
from botsvc.storage.opening import migrated_engine, open_vault


@dataclass(frozen=True)
class Runtime:
    core: Core
    access: Access
    alerts: Alerts
    conversations: Conversations
    desk: OrderDesk
    hooks: Hooks
    linking: Linking
    mailbox: Mailbox
    overview: Overview
    trading: Trading
    watchers: Watchers
    ledger: Ledger
    lanes: Lanes

    @asynccontextmanager
    async def working(self) -> AsyncIterator[None]:
        """Orders are sent and accounts are watched inside this. Leaving it finishes what is in flight."""
        async with AsyncExitStack() as stack:
            await self.ledger.doubt_what_was_sending()
            stack.push_async_callback(self.watchers.stop)
            await self.watchers.start()
            stack.push_async_callback(self.lanes.stop)
            await self.lanes.start()
            yield

    async def is_ready(self) -> bool:
        """Whether an alert could be stored now."""
        try:
            await self.core.db.write(lambda _: None)
        except Exception:
            return False
        return True


@asynccontextmanager
async def open_runtime(settings: Settings, clock: Clock, pace: Pace) -> AsyncIterator[Runtime]:
    async with AsyncExitStack() as stack:
        engine = stack.enter_context(migrated_engine(settings))
        vault = open_vault(engine, settings)
        keep_secret(vault, *(s.get_secret_value() for s in (settings.telegram_token, settings.master_key) if s))
        db = Database(engine)
        stack.push_async_callback(db.close)
        venues = open_venues(settings, clock, pace)
        for venue in venues.values():
            stack.push_async_callback(venue.close)

        core = Core(settings, db, vault, venues, clock, pace)
        links, ledger = Links(core), Ledger(core)
        stack.push_async_callback(links.close)
        reconciler = Reconciler(core, ledger)
        planner = Planner(core, reconciler)
        watchers = Watchers(core, links, ledger, reconciler)
        yield Runtime(
            core=core,
            access=Access(core),
            alerts=Alerts(core),
            conversations=Conversations(core),
            desk=OrderDesk(core, links, reconciler),
            hooks=Hooks(core),
            linking=Linking(core, links, ledger),
            mailbox=Mailbox(core),
            overview=Overview(core, links, watchers),
            trading=Trading(core, links, planner),
            watchers=watchers,
            ledger=ledger,
            lanes=Lanes(core, Executor(core, links, ledger, planner, reconciler)),
        )
