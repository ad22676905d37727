"""Builds the services, starts their workers, and stops them in order."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass

from botsvc.clock import Clock
from botsvc.config import Settings
from botsvc.exchanges.paper.exchange import Paper
from botsvc.exchanges.registry import open_exchanges
from botsvc.pace import Pace
from botsvc.redaction import keep_secret
from botsvc.services.access import Access
from botsvc.services.alerts import Alerts
from botsvc.services.choices import Choices
from botsvc.services.closing import Closer
from botsvc.services.conversations import Conversations
from botsvc.services.core import Core
from botsvc.services.duties import Duties
from botsvc.services.endings import Endings
from botsvc.services.execution import Executor, Workers
from botsvc.services.funds_desk import FundsDesk
from botsvc.services.funds_work import FundsWorker
from botsvc.services.guard import Guard
from botsvc.services.hooks import Hooks
from botsvc.services.housekeeping import Housekeeping
from botsvc.services.lanes import Lanes
from botsvc.services.ledger import Ledger
from botsvc.services.limits import LimitCheck
from botsvc.services.linking import Linking
from botsvc.services.links import Links
from botsvc.services.lookout import Lookout
from botsvc.services.mailbox import Mailbox
from botsvc.services.margin_work import MarginWorker
from botsvc.services.market_desk import MarketDesk
from botsvc.services.marks import MarkFeeds
from botsvc.services.order_desk import OrderDesk
from botsvc.services.overview import Overview
from botsvc.services.panic import Panics
from botsvc.services.passes import Passes
from botsvc.services.planning import Planner
from botsvc.services.position_desk import PositionDesk
from botsvc.services.protecting import Protector
from botsvc.services.reconcile import Reconciler
from botsvc.services.recounting import Recounter
from botsvc.services.recovery import recover
from botsvc.services.reporting import Reporting
from botsvc.services.retries import JobRetries
from botsvc.services.rough_prices import RoughPrices
from botsvc.services.sending import Sender
from botsvc.services.sightings import Sightings
from botsvc.services.signal_log import SignalLog
from botsvc.services.signalling import Signaller
from botsvc.services.stop_desk import StopDesk
from botsvc.services.summaries import Summaries
from botsvc.services.survey import Surveyor
from botsvc.services.trading import Trading
from botsvc.services.vitals import Vitals
from botsvc.services.wallets import Wallets
from botsvc.services.watcher import Tools
from botsvc.services.watchers import Watchers
from botsvc.storage.database import Database
from botsvc.storage.master_key import open_vault
from botsvc.storage.opening import migrated_engine, postgres_url
from botsvc.storage.paper import PaperBooks

# It has both spot and perpetuals. Stored paper positions are in its markets, so this is no setting.
PAPER_FOLLOWS = "coindcx"


@dataclass(frozen=True)
class Runtime:
    core: Core
    access: Access
    alerts: Alerts
    conversations: Conversations
    choices: Choices
    desk: OrderDesk
    guard: Guard
    panics: Panics
    passes: Passes
    position_desk: PositionDesk
    limit_check: LimitCheck
    funds_desk: FundsDesk
    lookout: Lookout
    market_desk: MarketDesk
    reporting: Reporting
    summaries: Summaries
    wallets: Wallets
    signal_log: SignalLog
    stop_desk: StopDesk
    hooks: Hooks
    housekeeping: Housekeeping
    vitals: Vitals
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
        core, duties = self.core, self.core.duties
        async with AsyncExitStack() as stack:
            for worker in (self.watchers, self.lanes, self.guard, self.panics, self.lookout):
                stack.push_async_callback(worker.stop)
                worker.start()
                await duties.join(worker)
            stack.push_async_callback(duties.hold)
            await duties.start(lambda share: core.db.write(recover, core, self.ledger, share))
            for timed in (self.summaries, self.housekeeping):
                stack.push_async_callback(timed.stop)
                timed.start()
            yield


@asynccontextmanager
async def open_runtime(settings: Settings, clock: Clock, pace: Pace) -> AsyncIterator[Runtime]:
    async with AsyncExitStack() as stack:
        engine = stack.enter_context(migrated_engine(settings))
        vault = open_vault(engine, settings)
        keep_secret(vault, *settings.secrets())
        db = Database(engine)
        stack.push_async_callback(db.close)
        exchanges = open_exchanges(settings, clock, pace)
        paper = Paper.profile.name
        exchanges[paper] = Paper(exchanges[PAPER_FOLLOWS], PaperBooks(db, paper), clock, pace)
        for exchange in exchanges.values():
            stack.push_async_callback(exchange.close)

        duties = Duties(db, postgres_url(settings), pace)
        stack.push_async_callback(duties.close)
        core = Core(settings, db, vault, exchanges, clock, pace, duties)
        links, ledger = Links(core), Ledger(core)
        stack.push_async_callback(links.close)
        retries = JobRetries(core)
        reconciler, sender, feeds = Reconciler(core, ledger), Sender(core, ledger, retries), MarkFeeds(pace)
        sightings, rough_prices = Sightings(core, feeds), RoughPrices(pace)
        planner = Planner(core, reconciler, sightings, rough_prices)
        tools, limits = Tools(ledger, reconciler, sightings, Endings(core, feeds), rough_prices), LimitCheck(core)
        watchers = Watchers(core, links, tools)
        desk, position_desk = OrderDesk(core, links, reconciler), PositionDesk(core, links, sightings, feeds)
        workers = Workers(
            signaller=Signaller(
                core,
                links,
                Surveyor(core, sightings, reconciler, planner),
                planner,
                limits,
                sender,
                retries,
                reconciler,
            ),
            closer=Closer(core, sender, retries, sightings, feeds, reconciler),
            margin=MarginWorker(core, sender, retries, sightings, feeds),
            protector=Protector(core, retries, sightings),
            recounter=Recounter(core, retries, reconciler),
            funds=FundsWorker(core, sender, retries),
        )
        market_desk, reporting, wallets = MarketDesk(core, links), Reporting(core), Wallets(core, links)
        yield Runtime(
            core=core,
            access=Access(core),
            alerts=Alerts(core),
            conversations=Conversations(core),
            choices=Choices(core),
            desk=desk,
            guard=Guard(core, sightings, feeds),
            panics=Panics(core, desk, position_desk),
            passes=Passes(core),
            position_desk=position_desk,
            limit_check=limits,
            funds_desk=FundsDesk(core, links),
            lookout=Lookout(core, feeds, market_desk),
            market_desk=market_desk,
            reporting=reporting,
            summaries=Summaries(core, reporting),
            wallets=wallets,
            signal_log=SignalLog(core),
            stop_desk=StopDesk(core),
            hooks=Hooks(core, workers.signaller),
            housekeeping=Housekeeping(core),
            vitals=Vitals(core),
            linking=Linking(core, links, ledger),
            mailbox=Mailbox(core),
            overview=Overview(core, wallets, watchers),
            trading=Trading(core, links, planner, limits, position_desk, workers.signaller),
            watchers=watchers,
            ledger=ledger,
            lanes=Lanes(core, Executor(core, links, tools, limits, sender, retries, workers), ledger),
        )
