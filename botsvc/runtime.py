"""Builds the services, starts their workers, and stops them in order."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field

from botsvc.common.clock import Clock
from botsvc.common.redaction import register_secrets
from botsvc.common.timings import Timings
from botsvc.config import Settings
from botsvc.exchanges.outbound_ip import OutboundIp
from botsvc.exchanges.paper.exchange import Paper
from botsvc.exchanges.registry import open_exchanges
from botsvc.services.base.connections import AccountConnections
from botsvc.services.base.context import ServiceContext
from botsvc.services.base.shards import ShardManager
from botsvc.services.commands.funds import FundsCommands
from botsvc.services.commands.order_entry import OrderEntry
from botsvc.services.commands.orders import OrderCommands
from botsvc.services.commands.panic import PanicService
from botsvc.services.commands.positions import PositionCommands
from botsvc.services.commands.stops import StopCommands
from botsvc.services.execution.adjust_margin import AdjustMarginExecutor
from botsvc.services.execution.attach_stops import AttachStopsExecutor
from botsvc.services.execution.confirmed_order import SubmitOrderExecutor
from botsvc.services.execution.modify_order import ModifyOrderExecutor
from botsvc.services.execution.move_funds import MoveFundsExecutor
from botsvc.services.execution.planner import OrderPlanner
from botsvc.services.execution.retries import JobRetries
from botsvc.services.execution.submitter import OrderSubmitter
from botsvc.services.exits.attempts import ExitAttempts
from botsvc.services.exits.controller import ExitController
from botsvc.services.exits.holdings import HoldingReader
from botsvc.services.exits.stop_monitor import StopMonitor
from botsvc.services.jobs.dispatcher import Executors, JobDispatcher
from botsvc.services.jobs.queues import AccountQueues
from botsvc.services.jobs.recovery import recover
from botsvc.services.maintenance.address_change import note_public_address
from botsvc.services.maintenance.daily_backups import DailyBackups
from botsvc.services.maintenance.downtime import DowntimeNotices
from botsvc.services.maintenance.health import ServiceHealth
from botsvc.services.maintenance.readiness import Readiness
from botsvc.services.maintenance.retention import Retention
from botsvc.services.market_data.last_prices import LastPriceCache
from botsvc.services.market_data.mark_prices import MarkFeeds
from botsvc.services.market_data.price_alerts import PriceAlertMonitor
from botsvc.services.market_data.queries import MarketQueries
from botsvc.services.notifications.conversations import Conversations
from botsvc.services.notifications.outbox import Outbox
from botsvc.services.portfolio.balances import BalanceService
from botsvc.services.portfolio.daily_summary import DailySummaries
from botsvc.services.portfolio.overview import Overview
from botsvc.services.portfolio.reports import ReportService
from botsvc.services.reconciliation.account_sync import SyncServices
from botsvc.services.reconciliation.coins import CoinCounter
from botsvc.services.reconciliation.orders import OrderReconciler
from botsvc.services.reconciliation.supervisor import SyncSupervisor
from botsvc.services.risk.guard import Guard
from botsvc.services.risk.limits import LimitCheck
from botsvc.services.tracking.liquidations import LiquidationDetector
from botsvc.services.tracking.order_tracker import OrderTracker
from botsvc.services.tracking.position_tracker import PositionTracker
from botsvc.services.users.access import AccessService
from botsvc.services.users.accounts import AccountService
from botsvc.services.users.preferences import PreferenceService
from botsvc.services.users.web_auth import WebAuth
from botsvc.services.webhooks.entry_checks import AlertEntryChecks
from botsvc.services.webhooks.history import AlertHistory
from botsvc.services.webhooks.intake import AlertIntake
from botsvc.services.webhooks.position_check import PositionChecker
from botsvc.services.webhooks.settings import HookService
from botsvc.services.webhooks.signal_executor import SignalExecutor
from botsvc.storage.admin.bootstrap import migrated_engine, postgres_url
from botsvc.storage.admin.master_key import open_vault
from botsvc.storage.db.database import Database
from botsvc.storage.repositories.paper import PaperStateStore

# The exchange whose markets and prices paper trading uses. It has both spot and perpetuals. This is not a setting,
# because stored paper positions are in its markets.
PAPER_FOLLOWS = "coindcx"


@dataclass(frozen=True)
class Runtime:
    """The services that the handlers call, wired together by `open_runtime`."""

    context: ServiceContext
    access_service: AccessService
    alert_intake: AlertIntake
    conversations: Conversations
    preference_service: PreferenceService
    order_commands: OrderCommands
    guard: Guard
    panic_service: PanicService
    web_auth: WebAuth
    position_commands: PositionCommands
    limit_check: LimitCheck
    funds_commands: FundsCommands
    price_alert_monitor: PriceAlertMonitor
    market_queries: MarketQueries
    report_service: ReportService
    daily_summaries: DailySummaries
    balance_service: BalanceService
    alert_history: AlertHistory
    stop_commands: StopCommands
    hook_service: HookService
    retention: Retention
    readiness: Readiness
    account_service: AccountService
    outbox: Outbox
    overview: Overview
    order_entry: OrderEntry
    sync_supervisor: SyncSupervisor
    order_tracker: OrderTracker
    queues: AccountQueues
    exit_workers: tuple[ExitController | StopMonitor, ...] = ()
    # Not an argument, so that the released constructor still works.
    health: ServiceHealth = field(init=False)

    def __post_init__(self) -> None:
        health = ServiceHealth(self.context, self.readiness, (self.guard, *self.exit_workers))
        object.__setattr__(self, "health", health)

    @asynccontextmanager
    async def working(self, started: asyncio.Event | None = None) -> AsyncIterator[None]:
        """Run the background workers for the length of the block.

        Jobs run and accounts are synced only inside it. Entering it recovers what the last owner of each shard left in
        flight. Leaving it lets running jobs finish. If `started` is given, the service counts as down until it is set.
        """
        context, shards = self.context, self.context.shards
        downtime = DowntimeNotices(context)
        await downtime.note_start()
        await context.db.write(note_public_address, context)
        async with AsyncExitStack() as stack:
            await stack.enter_async_context(self.health.running())
            for worker in (
                self.sync_supervisor,
                *self.exit_workers,
                self.queues,
                self.guard,
                self.panic_service,
                self.price_alert_monitor,
            ):
                stack.push_async_callback(worker.stop)
                worker.start()
                await shards.add_worker(worker)
            stack.push_async_callback(shards.begin_shutdown)
            await shards.start(lambda shard_set: context.db.write(recover, context, self.order_tracker, shard_set))
            for scheduled in (self.daily_summaries, self.retention, DailyBackups(context)):
                stack.push_async_callback(scheduled.stop)
                scheduled.start()
            await stack.enter_async_context(downtime.running(started))
            yield


@asynccontextmanager
async def open_runtime(settings: Settings, clock: Clock, pace: Timings) -> AsyncIterator[Runtime]:
    """Open the database and the exchanges, build every service, and close them all on exit.

    The database is migrated if it needs to be. No worker runs until `Runtime.working` is entered. `pace` holds the
    service's intervals and timeouts.
    """
    async with AsyncExitStack() as stack:
        engine = stack.enter_context(migrated_engine(settings))
        vault = open_vault(engine, settings)
        register_secrets(vault, *settings.secrets())
        db = Database(engine)
        stack.push_async_callback(db.close)
        exchanges = open_exchanges(settings, clock, pace)
        paper = Paper.profile.name
        exchanges[paper] = Paper(exchanges[PAPER_FOLLOWS], PaperStateStore(db, paper), clock, pace)
        for exchange in exchanges.values():
            stack.push_async_callback(exchange.close)

        shards = ShardManager(db, postgres_url(settings), pace)
        stack.push_async_callback(shards.close)
        context = ServiceContext(settings, db, vault, exchanges, clock, pace, shards, OutboundIp(settings))
        account_conns, order_tracker = AccountConnections(context), OrderTracker(context)
        stack.push_async_callback(account_conns.close)
        retries = JobRetries(context)
        reconciler, submitter, feeds = (
            OrderReconciler(context, order_tracker),
            OrderSubmitter(context, order_tracker, retries),
            MarkFeeds(pace),
        )
        position_tracker, last_prices = PositionTracker(context, feeds), LastPriceCache(pace)
        coin_counter = CoinCounter(context)
        planner = OrderPlanner(context, reconciler, position_tracker, last_prices, coin_counter)
        holdings = HoldingReader(context, position_tracker, reconciler, coin_counter)
        exit_controller = ExitController(
            context, account_conns, ExitAttempts(context, submitter, reconciler, holdings, feeds)
        )
        sync_services, limits = (
            SyncServices(
                order_tracker,
                reconciler,
                position_tracker,
                LiquidationDetector(context, feeds),
                last_prices,
                coin_counter,
            ),
            LimitCheck(context),
        )
        sync_supervisor = SyncSupervisor(context, account_conns, sync_services)
        order_commands, position_commands = (
            OrderCommands(context, account_conns, reconciler),
            PositionCommands(context, account_conns, position_tracker, feeds, reconciler),
        )
        executors = Executors(
            execute_signal=SignalExecutor(
                context,
                account_conns,
                PositionChecker(context, position_tracker, reconciler, planner),
                planner,
                limits,
                submitter,
                retries,
                reconciler,
                AlertEntryChecks(context, last_prices),
            ),
            submit_order=SubmitOrderExecutor(context, submitter, retries, position_tracker, limits),
            modify_order=ModifyOrderExecutor(context, retries, order_tracker, reconciler),
            adjust_margin=AdjustMarginExecutor(context, submitter, retries, position_tracker, feeds),
            attach_stops=AttachStopsExecutor(context, retries, position_tracker, reconciler),
            move_funds=MoveFundsExecutor(context, submitter, retries),
        )
        market_queries, report_service, balance_service = (
            MarketQueries(context, account_conns),
            ReportService(context),
            BalanceService(context, account_conns),
        )
        yield Runtime(
            context=context,
            access_service=AccessService(context),
            alert_intake=AlertIntake(context),
            conversations=Conversations(context),
            preference_service=PreferenceService(context),
            order_commands=order_commands,
            guard=Guard(context, position_tracker, feeds),
            panic_service=PanicService(context, order_commands, position_commands),
            web_auth=WebAuth(context),
            position_commands=position_commands,
            limit_check=limits,
            funds_commands=FundsCommands(context, account_conns),
            price_alert_monitor=PriceAlertMonitor(context, feeds, market_queries),
            market_queries=market_queries,
            report_service=report_service,
            daily_summaries=DailySummaries(context, report_service),
            balance_service=balance_service,
            alert_history=AlertHistory(context),
            stop_commands=StopCommands(context),
            hook_service=HookService(context, executors.execute_signal),
            retention=Retention(context),
            readiness=Readiness(context),
            account_service=AccountService(context, account_conns, order_tracker),
            outbox=Outbox(context),
            overview=Overview(context, balance_service, sync_supervisor),
            order_entry=OrderEntry(
                context, account_conns, planner, limits, position_commands, executors.execute_signal
            ),
            sync_supervisor=sync_supervisor,
            order_tracker=order_tracker,
            exit_workers=(exit_controller, StopMonitor(context, feeds)),
            queues=AccountQueues(
                context,
                JobDispatcher(context, account_conns, reconciler, retries, executors),
                order_tracker,
            ),
        )
