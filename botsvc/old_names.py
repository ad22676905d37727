"""The one table of released import paths and names that have since changed. `old_imports.py` serves it.

Add a row when you move or rename anything that a release had. Nothing in this repository may use an old name.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from operator import attrgetter, methodcaller
from typing import Any


class OldModule:
    """Where a released module is now, if it moved, and what its renamed classes, functions and constants are called.

    A new name has its module's path in front if it is in another module. A function that became a member of its
    argument is given as a callable.
    """

    def __init__(self, moved_to: str | None = None, /, **names: str | Callable[[Any], Any]) -> None:
        self.moved_to = moved_to
        self.names = names


@dataclass(frozen=True)
class OldService:
    """What a service's renamed methods, and the renamed arguments of any of its methods, are called now."""

    class_name: str
    methods: Mapping[str, str] = field(default_factory=dict)
    arguments: Mapping[str, str] = field(default_factory=dict)


# By released path.
MODULES = {
    "botsvc.clock": OldModule("botsvc.common.clock"),
    "botsvc.domain.amounts": OldModule(about="approximate"),
    "botsvc.domain.course": OldModule(
        "botsvc.domain.target_ordering",
        Step="TargetStep",
        Course="LatestTarget",
        Record="SignalMemory",
        Turn="TargetUpdate",
        steer="update_target",
    ),
    "botsvc.domain.errors": OldModule(Unclear="AmbiguousInput"),
    "botsvc.domain.events": OldModule(
        Change="OrderChange",
        SignalNoted="SignalRemark",
        StopsEnded="StopsRemoved",
        TokenShared="BotTokenConflict",
        Interrupted="CommandsInterrupted",
        Marked="MarkedPosition",
        Ending="LossCause",
        Protected="StopsAttached",
        GuardSight="GuardDataStale",
        MovementSeen="MovementDetected",
        WatchFired="PriceAlertFired",
        Restored="BackupRestored",
        subject_of="category_of",
    ),
    "botsvc.domain.funds": OldModule(
        Progress="MovementStatus",
        Party="TransferParty",
        Settlement="LoanSettlement",
        Recall="CancelWithdrawal",
        FundsWork="FundsPayload",
    ),
    "botsvc.domain.hook_rules": OldModule(Mode="HookMode", Ways="TradeDirections", Limits="AccountLimits"),
    "botsvc.domain.intents": OldModule(
        Exit="ExitType", Measure="SizeUnit", Level="ExitLevel", Intent="OrderIntent", Selector="PositionSelector"
    ),
    "botsvc.domain.ladders": OldModule(rungs_of="split_ladder", combined="combine_plans"),
    "botsvc.domain.leveraged_plans": OldModule(
        Standing="MarginState",
        choose_terms="choose_margin_settings",
        WIDEST_CLOSE_PERCENT="botsvc.domain.exit_prices.MAX_SLIPPAGE_PERCENT",
        closing_slippage="botsvc.domain.exit_prices.exit_slippage",
    ),
    "botsvc.domain.market_data": OldModule(Book="OrderBook", Statistics="PerpetualStatistics"),
    "botsvc.domain.markets": OldModule(Lending="LeverageRules"),
    "botsvc.domain.orders": OldModule(
        Style="OrderType",
        Origin="OrderOrigin",
        Role="OrderPurpose",
        State="OrderStatus",
        IN_DOUBT="UNCERTAIN",
        Aim="PositionEffect",
        advance="advance_order",
    ),
    "botsvc.domain.passes": OldModule(
        "botsvc.domain.web_auth",
        MOST_TRIES="MAX_KEY_ATTEMPTS",
        BURST="REQUEST_BURST",
        Purpose="GrantPurpose",
        Errand="ExchangeRequest",
        Pass="WebGrant",
    ),
    "botsvc.domain.people": OldModule("botsvc.domain.accounts"),
    "botsvc.domain.plans": OldModule(Plan="OrderPlan", Conditions="PlanInputs", measure_of="size_unit_of"),
    "botsvc.domain.positions": OldModule(Terms="MarginSettings", Exposure="AccountPositions"),
    "botsvc.domain.preferences": OldModule(
        Rescue="RescueMode", Subject="NotificationCategory", Volume="NotificationMode"
    ),
    "botsvc.domain.profit": OldModule("botsvc.domain.pnl", Result="Pnl"),
    "botsvc.domain.reports": OldModule(Report="PnlReport", next_time="next_local_hour"),
    "botsvc.domain.risk": OldModule(
        "botsvc.domain.liquidation",
        Risk="LiquidationRisk",
        end_price="forced_close_price",
        Alarm="WarningState",
        next_alarm="next_warning_state",
        is_still_at="is_still_at_step",
    ),
    "botsvc.domain.stakes": OldModule("botsvc.domain.trades"),
    "botsvc.domain.steering": OldModule("botsvc.domain.signal_decision", Held="CurrentPosition", Moves="Decision"),
    "botsvc.domain.watches": OldModule("botsvc.domain.price_alerts", Condition="PriceCondition", Watch="PriceAlert"),
    "botsvc.domain.work": OldModule(
        "botsvc.domain.jobs",
        Source="botsvc.domain.job_base.OrderSource",
        Signalled="ExecuteSignal",
        ConfirmedOrder="SubmitOrder",
        Amendment="ModifyOrder",
        Closing="ClosePosition",
        MarginChange="AdjustMargin",
        Protecting="AttachStops",
        Farewell="DeleteUser",
        PositionWork="PositionPayload",
        Work="JobPayload",
        Ticketed="ConfirmationPayload",
        describe=methodcaller("describe"),
        is_entry=attrgetter("is_entry"),
        source_of=attrgetter("requested_by"),
        is_automatic=attrgetter("is_automatic"),
        market_of=attrgetter("market_name"),
        Preview="OrderPreview",
        Outline="SignalPreview",
    ),
    "botsvc.errors": OldModule(Unavailable="DatabaseUnavailable"),
    "botsvc.exchanges.bitdax.rest": OldModule(TwoForms="RouteFallback"),
    "botsvc.exchanges.cobidex.futures.trail": OldModule(
        "botsvc.exchanges.cobidex.futures.cursor", WARM_MILLIS="ACTIVE_MILLIS", Trail="PollCursor"
    ),
    "botsvc.exchanges.cobidex.rest": OldModule(
        OWN_ALLOWANCE="ROUTES_WITH_OWN_LIMIT", SHARED_ALLOWANCE="SHARED_LIMIT", connect="new_transport"
    ),
    "botsvc.exchanges.cobidex.spot.deposits": OldModule(rows_of="fetch_rows"),
    "botsvc.exchanges.cobidex.spot.look": OldModule(
        "botsvc.exchanges.cobidex.spot.order_reader", OPEN="OPEN_ORDERS", RECENT="RECENT_ORDERS", Look="OrderReader"
    ),
    "botsvc.exchanges.cobidex.spot.memory": OldModule("botsvc.exchanges.cobidex.spot.order_cache", Memory="OrderCache"),
    "botsvc.exchanges.cobidex.spot.parse": OldModule(middle="mid_price", in_state="with_status"),
    "botsvc.exchanges.cobidex.spot.trail": OldModule(
        "botsvc.exchanges.cobidex.spot.cursor", Trail="PollCursor", totals_of="balance_totals"
    ),
    "botsvc.exchanges.coindcx.futures.parse": OldModule(GROUP="GROUP_PREFIX"),
    "botsvc.exchanges.coindcx.margin.parse": OldModule(EXIT="EXIT_SUFFIX"),
    "botsvc.exchanges.coindcx.margin.venue": OldModule(on_spot="spot_pair"),
    "botsvc.exchanges.coindcx.paging": OldModule(PAGE="PAGE_SIZE", every_row="fetch_all_pages"),
    "botsvc.exchanges.coinstore.connection": OldModule(never_pushes="silent_server_error"),
    "botsvc.exchanges.coinstore.fills": OldModule(Fills="FillCache"),
    "botsvc.exchanges.coinstore.limits": OldModule(
        SCARCE="STRICTLY_LIMITED", PLENTIFUL="LOOSELY_LIMITED", PATIENCE="MAX_WAIT_SECONDS"
    ),
    "botsvc.exchanges.coinstore.placing": OldModule("botsvc.exchanges.coinstore.order_writer", Placing="OrderWriter"),
    "botsvc.exchanges.coinstore.reading": OldModule("botsvc.exchanges.coinstore.order_reader", Reading="OrderReader"),
    "botsvc.exchanges.coinstore.search": OldModule("botsvc.exchanges.coinstore.fill_search"),
    "botsvc.exchanges.coinstore.stamps": OldModule("botsvc.exchanges.coinstore.timestamps", Stamps="OrderTimestamps"),
    "botsvc.exchanges.coinstore.trail": OldModule("botsvc.exchanges.coinstore.cursor", Trail="PollCursor"),
    "botsvc.exchanges.paper.desk": OldModule(
        "botsvc.exchanges.paper.matching",
        MOST_OPEN_ORDERS="MAX_OPEN_ORDERS",
        short_of_funds="insufficient_funds",
        Desk="MatchingEngine",
    ),
    "botsvc.exchanges.paper.fees": OldModule(GRAIN="MONEY_STEP"),
    "botsvc.exchanges.paper.futures_desk": OldModule(
        "botsvc.exchanges.paper.futures_matching", FuturesDesk="FuturesMatchingEngine"
    ),
    "botsvc.exchanges.paper.futures_wallet": OldModule(enter_fill="apply_fill"),
    "botsvc.exchanges.paper.holdings": OldModule(
        "botsvc.exchanges.paper.positions", Setup="MarketSettings", Holding="PaperPosition"
    ),
    "botsvc.exchanges.paper.keeper": OldModule("botsvc.exchanges.paper.account_state", Keeper="AccountState"),
    "botsvc.exchanges.paper.prices": OldModule(PriceBoard="PriceCache"),
    "botsvc.exchanges.paper.spot_desk": OldModule(
        "botsvc.exchanges.paper.spot_matching", SpotDesk="SpotMatchingEngine"
    ),
    "botsvc.exchanges.paper.venues": OldModule(PaperVenue="ProxyVenue", PerpetualVenue="PerpetualProxyVenue"),
    "botsvc.exchanges.ports": OldModule(
        Traits="Capabilities",
        HoldsPositions="LeveragedSession",
        Pegs="SupportsPeggedOrders",
        Streams="SupportsUserStream",
        Follows="PaperVenue",
        Lends="LeveragedVenue",
    ),
    "botsvc.exchanges.reconnect": OldModule(Reconnecting="ReconnectingStream"),
    "botsvc.exchanges.transport": OldModule(checking_last="before_send", their_words="exchange_error_text"),
    "botsvc.exchanges.wire": OldModule(understanding="parsing_reply"),
    "botsvc.logs": OldModule("botsvc.common.logs"),
    "botsvc.metrics": OldModule("botsvc.common.metrics", WAITS="ORDER_WAIT_SECONDS", PLACINGS="PLACING_SECONDS"),
    "botsvc.pace": OldModule("botsvc.common.timings", Pace="Timings"),
    "botsvc.redaction": OldModule("botsvc.common.redaction", keep_secret="register_secrets"),
    "botsvc.sandbox.exchanges.background": OldModule(Background="BackgroundTasks"),
    "botsvc.sandbox.exchanges.bitdax.otc": OldModule(OtcDesk="OtcOrders"),
    "botsvc.sandbox.exchanges.cobidex.account_routes": OldModule(NOTHING="EMPTY_SUCCESS"),
    "botsvc.sandbox.exchanges.cobidex.rules": OldModule(worded="translating_errors"),
    "botsvc.sandbox.exchanges.cobidex.spot.desk": OldModule(
        "botsvc.sandbox.exchanges.cobidex.spot.order_manager", Desk="SpotOrderManager"
    ),
    "botsvc.sandbox.exchanges.cobidex.spot.market_routes": OldModule(day_of="daily_stats"),
    "botsvc.sandbox.exchanges.cobidex.spot.views": OldModule(
        STRANGER_USER_ID="COUNTERPARTY_USER_ID", STRANGER_ORDERS="COUNTERPARTY_ORDERS"
    ),
    "botsvc.sandbox.exchanges.coindcx.futures.rules": OldModule(worded="translating_errors"),
    "botsvc.sandbox.exchanges.coindcx.gateway": OldModule(transferred="transfer_success", signer="verified_account"),
    "botsvc.sandbox.exchanges.coinstore.desk": OldModule(
        "botsvc.sandbox.exchanges.coinstore.order_manager", OrderDesk="OrderManager"
    ),
    "botsvc.sandbox.exchanges.coinstore.fields": OldModule(reading="with_fields"),
    "botsvc.sandbox.exchanges.coinstore.limits": OldModule(LIFTED_FROM="UNLIMITED_FROM", FieldLimits="ObservedLimits"),
    "botsvc.sandbox.exchanges.coinstore.link": OldModule(
        "botsvc.sandbox.exchanges.coinstore.stream_connection", Link="StreamConnection"
    ),
    "botsvc.sandbox.exchanges.coinstore.replies": OldModule(worded_success="success_with_message"),
    "botsvc.sandbox.exchanges.coinstore.rules": OldModule(
        Terms="OrderTerms", Ticket="OrderRequest", read_ticket="read_order_request"
    ),
    "botsvc.sandbox.exchanges.perps.ledger": OldModule(require_room="check_funds_and_size"),
    "botsvc.sandbox.telegram.changes": OldModule(Changes="ChangeNotifier"),
    "botsvc.sandbox.telegram.wire": OldModule(rival_poller="polling_conflict"),
    "botsvc.services.access": OldModule(
        "botsvc.services.users.access", INVITE_LIFE="INVITE_LIFETIME", Member="UserSummary", Access="AccessService"
    ),
    "botsvc.services.admission": OldModule(
        "botsvc.services.webhooks.admission",
        Status="AlertStatus",
        Receipt="AlertResult",
        Arrival="IncomingAlert",
        admit="admit_alert",
    ),
    "botsvc.services.alerts": OldModule(
        "botsvc.services.webhooks.intake",
        Alerts="AlertIntake",
        Receipt="botsvc.services.webhooks.admission.AlertResult",
        Status="botsvc.services.webhooks.admission.AlertStatus",
    ),
    "botsvc.services.audit": OldModule("botsvc.services.reconciliation.positions", Audit="PositionReconciler"),
    "botsvc.services.backups": OldModule("botsvc.services.maintenance.backups"),
    "botsvc.services.canceller": OldModule("botsvc.services.reconciliation.canceller"),
    "botsvc.services.chart_levels": OldModule(
        "botsvc.services.market_data.chart_levels",
        Kind="LevelKind",
        OwnPrice="ChartLevel",
        own_prices="read_chart_levels",
    ),
    "botsvc.services.choices": OldModule("botsvc.services.users.preferences", Choices="PreferenceService"),
    "botsvc.services.conversations": OldModule(
        "botsvc.services.notifications.conversations", tell_interruptions="notify_interrupted_updates"
    ),
    "botsvc.services.core": OldModule(
        "botsvc.services.base.context",
        Core="ServiceContext",
        not_traded="market_kind_not_supported",
        real="underlying_venue",
    ),
    "botsvc.services.duties": OldModule(
        "botsvc.services.base.shards",
        SLOTS="SHARD_COUNT",
        LEADER="LEADER_ID",
        Share="ShardSet",
        Worker="ShardWorker",
        Duties="ShardManager",
    ),
    "botsvc.services.endings": OldModule("botsvc.services.tracking.liquidations", Endings="LiquidationDetector"),
    "botsvc.services.execution": OldModule(
        Workers="botsvc.services.jobs.dispatcher.Executors", Executor="botsvc.services.jobs.dispatcher.JobDispatcher"
    ),
    "botsvc.services.floods": OldModule("botsvc.common.rate_counter", Tally="RateCounter"),
    "botsvc.services.follow_ups": OldModule(
        "botsvc.services.tracking.follow_ups",
        AUTOMATIC_LIFE="AUTOMATIC_JOB_LIFETIME",
        protect="queue_stops",
    ),
    "botsvc.services.funds_desk": OldModule(
        "botsvc.services.commands.funds", WhoseDeposits="DepositUserRequired", FundsDesk="FundsCommands"
    ),
    "botsvc.services.funds_watch": OldModule("botsvc.services.reconciliation.funds", FundsWatch="FundsPoller"),
    "botsvc.services.funds_work": OldModule("botsvc.services.execution.move_funds", FundsWorker="MoveFundsExecutor"),
    "botsvc.services.gate": OldModule("botsvc.services.risk.trading_state", InDoubt="UnknownOrderPending"),
    "botsvc.services.guard": OldModule("botsvc.services.risk.guard"),
    "botsvc.services.health": OldModule("botsvc.services.reconciliation.account_health"),
    "botsvc.services.hooks": OldModule(
        "botsvc.services.webhooks.settings", Hooks="HookService", MOST_HOOKS="MAX_HOOKS"
    ),
    "botsvc.services.housekeeping": OldModule("botsvc.services.maintenance.retention", Housekeeping="Retention"),
    "botsvc.services.lanes": OldModule("botsvc.services.jobs.queues", Lanes="AccountQueues"),
    "botsvc.services.ledger": OldModule(
        "botsvc.services.tracking.order_tracker", Book="OrderTransaction", Ledger="OrderTracker"
    ),
    "botsvc.services.limits": OldModule("botsvc.services.risk.limits"),
    "botsvc.services.linking": OldModule(
        "botsvc.services.users.accounts", Linked="LinkResult", Linking="AccountService", MOST_ACCOUNTS="MAX_ACCOUNTS"
    ),
    "botsvc.services.links": OldModule(
        "botsvc.services.base.connections", Link="AccountConnection", Links="AccountConnections"
    ),
    "botsvc.services.lookout": OldModule(
        "botsvc.services.market_data.price_alerts",
        Watched="PriceAlertStatus",
        Lookout="PriceAlertMonitor",
        MOST_WATCHES="MAX_PRICE_ALERTS",
    ),
    "botsvc.services.mailbox": OldModule(
        "botsvc.services.notifications.outbox",
        Mailbox="Outbox",
        Notice="botsvc.storage.repositories.outbox.Notification",
    ),
    "botsvc.services.margin_work": OldModule(
        "botsvc.services.execution.adjust_margin", MarginWorker="AdjustMarginExecutor"
    ),
    "botsvc.services.market_desk": OldModule(
        "botsvc.services.market_data.queries", PriceLine="PriceSummary", MarketDesk="MarketQueries"
    ),
    "botsvc.services.marks": OldModule("botsvc.services.market_data.mark_prices"),
    "botsvc.services.names": OldModule("botsvc.services.base.account_lookup"),
    "botsvc.services.order_desk": OldModule("botsvc.services.commands.orders", OrderDesk="OrderCommands"),
    "botsvc.services.overview": OldModule("botsvc.services.portfolio.overview"),
    "botsvc.services.panic": OldModule("botsvc.services.commands.panic", Panics="PanicService"),
    "botsvc.services.passes": OldModule(
        "botsvc.services.users.web_auth",
        Bearer="TokenHolder",
        NoPass="InvalidToken",
        BeingTried="KeyCheckInProgress",
        TooOften="TooManyRequests",
        Passes="WebAuth",
    ),
    "botsvc.services.planning": OldModule(
        "botsvc.services.execution.planner",
        find_market="botsvc.services.market_data.lookup.find_market",
        optional_quote="botsvc.services.market_data.lookup.optional_quote",
        balance_of="botsvc.services.base.connections.balance_of",
        check_terms="check_margin_settings",
        rules_of="botsvc.services.market_data.lookup.market_rules_for",
        Planner="OrderPlanner",
    ),
    "botsvc.services.position_desk": OldModule(
        "botsvc.services.commands.positions",
        Holding="PositionDetails",
        WhichPosition="AmbiguousPosition",
        PositionDesk="PositionCommands",
    ),
    "botsvc.services.protecting": OldModule("botsvc.services.execution.attach_stops", Protector="AttachStopsExecutor"),
    "botsvc.services.rates": OldModule("botsvc.services.market_data.conversion", rates_of="conversion_rates"),
    "botsvc.services.reconcile": OldModule("botsvc.services.reconciliation.orders", Reconciler="OrderReconciler"),
    "botsvc.services.recovery": OldModule("botsvc.services.jobs.recovery"),
    "botsvc.services.reporting": OldModule(
        "botsvc.services.portfolio.reports", History="FillHistory", Reporting="ReportService"
    ),
    "botsvc.services.rescues": OldModule("botsvc.services.risk.rescues", risk_to_rescue="check_rescue_needed"),
    "botsvc.services.rough_prices": OldModule("botsvc.services.market_data.last_prices", RoughPrices="LastPriceCache"),
    "botsvc.services.sending": OldModule(
        "botsvc.services.execution.submitter", Sender="OrderSubmitter", conclude="finish_and_notify"
    ),
    "botsvc.services.sentry": OldModule(
        "botsvc.services.risk.position_monitor",
        Act="botsvc.services.risk.monitor_state.PendingWrite",
        Briefing="botsvc.services.risk.monitor_state.MonitorState",
        Sentry="PositionMonitor",
    ),
    "botsvc.services.sequencing": OldModule(
        "botsvc.services.webhooks.alert_sequence", where_entered="route_exits", in_sequence="apply_fire_order"
    ),
    "botsvc.services.sightings": OldModule(
        "botsvc.services.tracking.position_tracker", Sighting="PositionSnapshot", Sightings="PositionTracker"
    ),
    "botsvc.services.signal_log": OldModule(
        "botsvc.services.webhooks.history",
        Received="botsvc.storage.repositories.signals.ReceivedAlert",
        SignalLog="AlertHistory",
        Step="JobResult",
    ),
    "botsvc.services.signalling": OldModule("botsvc.services.webhooks.signal_executor", Signaller="SignalExecutor"),
    "botsvc.services.stop_desk": OldModule(
        "botsvc.services.commands.stops",
        HeldStop="botsvc.storage.repositories.emulated_stops.EmulatedStop",
        Listed="StopDetails",
        StopDesk="StopCommands",
    ),
    "botsvc.services.summaries": OldModule("botsvc.services.portfolio.daily_summary", Summaries="DailySummaries"),
    "botsvc.services.survey": OldModule(
        "botsvc.services.webhooks.position_check", Survey="PositionCheck", Surveyor="PositionChecker"
    ),
    "botsvc.services.trading": OldModule("botsvc.services.commands.order_entry", Trading="OrderEntry"),
    "botsvc.services.vitals": OldModule("botsvc.services.maintenance.readiness", Vitals="Readiness"),
    "botsvc.services.wallets": OldModule("botsvc.services.portfolio.balances", Wallets="BalanceService"),
    "botsvc.services.watcher": OldModule(
        "botsvc.services.reconciliation.account_sync", Tools="SyncServices", Watcher="AccountSync"
    ),
    "botsvc.services.watchers": OldModule("botsvc.services.reconciliation.supervisor", Watchers="SyncSupervisor"),
    "botsvc.signals": OldModule("botsvc.parsing"),
    "botsvc.signals.alert": OldModule("botsvc.parsing.alerts.alert"),
    "botsvc.signals.chat_line": OldModule("botsvc.parsing.chat.orders", Incomplete="IncompleteOrder"),
    "botsvc.signals.clauses": OldModule("botsvc.parsing.clauses", words_of="split_words"),
    "botsvc.signals.describe": OldModule("botsvc.parsing.alerts.describe", Reading="OrderDescription"),
    "botsvc.signals.dialects": OldModule("botsvc.parsing.alerts.dialects"),
    "botsvc.signals.dialects.alert_order": OldModule("botsvc.parsing.alerts.dialects.alert_order", dated="with_times"),
    "botsvc.signals.dialects.field_names": OldModule(
        "botsvc.parsing.alerts.dialects.field_names",
        squeeze="normalize_key",
        refuse_buried="refuse_nested_order_fields",
    ),
    "botsvc.signals.dialects.field_values": OldModule(
        "botsvc.parsing.alerts.dialects.field_values", collect="collect_fields"
    ),
    "botsvc.signals.dialects.foreign": OldModule("botsvc.parsing.alerts.dialects.foreign", Foreign="ForeignFields"),
    "botsvc.signals.dialects.lines": OldModule("botsvc.parsing.alerts.dialects.lines"),
    "botsvc.signals.dialects.native": OldModule("botsvc.parsing.alerts.dialects.native"),
    "botsvc.signals.dialects.octobot": OldModule("botsvc.parsing.alerts.dialects.octobot"),
    "botsvc.signals.dialects.openalgo": OldModule("botsvc.parsing.alerts.dialects.openalgo"),
    "botsvc.signals.dialects.strategy_message": OldModule("botsvc.parsing.alerts.dialects.strategy_message"),
    "botsvc.signals.dialects.three_commas": OldModule("botsvc.parsing.alerts.dialects.three_commas"),
    "botsvc.signals.dialects.traderspost": OldModule("botsvc.parsing.alerts.dialects.traderspost"),
    "botsvc.signals.funds_line": OldModule("botsvc.parsing.chat.funds", read_funds="read_asset_amount"),
    "botsvc.signals.hook_line": OldModule("botsvc.parsing.chat.hooks"),
    "botsvc.signals.json_body": OldModule("botsvc.parsing.alerts.json_body"),
    "botsvc.signals.market_names": OldModule("botsvc.parsing.market_names"),
    "botsvc.signals.numbers": OldModule("botsvc.parsing.numbers"),
    "botsvc.signals.position_line": OldModule(
        "botsvc.parsing.chat.positions", read_share="read_close_percent", read_terms="read_margin_settings"
    ),
    "botsvc.signals.settings_line": OldModule("botsvc.parsing.chat.settings"),
    "botsvc.signals.text": OldModule("botsvc.common.text", tidy="clean_text", fold="normalize_input"),
    "botsvc.signals.times": OldModule("botsvc.parsing.times"),
    "botsvc.signals.watch_line": OldModule(
        "botsvc.parsing.chat.price_alerts", WatchLine="PriceAlertLine", read_watch="read_price_alert"
    ),
    "botsvc.signals.zones": OldModule("botsvc.parsing.zones"),
    "botsvc.storage.accounts": OldModule(
        "botsvc.storage.repositories.accounts", ever_of_user="of_user_including_disconnected"
    ),
    "botsvc.storage.alarms": OldModule("botsvc.storage.repositories.risk_warnings", repeat="mark_repeated"),
    "botsvc.storage.columns": OldModule("botsvc.storage.db.columns", Moment="Timestamp"),
    "botsvc.storage.conversations": OldModule(
        "botsvc.storage.repositories.conversations", Unanswered="UnansweredUpdate", first_sight="record_update"
    ),
    "botsvc.storage.copying": OldModule("botsvc.storage.admin.copy"),
    "botsvc.storage.database": OldModule("botsvc.storage.db.database", reading="snapshot_engine"),
    "botsvc.storage.erasing": OldModule(
        "botsvc.storage.admin.retention",
        mark_leaving="mark_for_deletion",
        leaving="marked_for_deletion",
        hooks_refusing_more="hooks_with_refused_over",
    ),
    "botsvc.storage.facts": OldModule("botsvc.storage.repositories.db_metadata"),
    "botsvc.storage.fills": OldModule("botsvc.storage.repositories.fills", give_price="set_missing_prices"),
    "botsvc.storage.gauges": OldModule("botsvc.storage.admin.gauges"),
    "botsvc.storage.held_stops": OldModule(
        "botsvc.storage.repositories.emulated_stops",
        HeldStop="EmulatedStop",
        on="of_accounts",
        hold="put",
        release="remove",
    ),
    "botsvc.storage.hooks": OldModule("botsvc.storage.repositories.hooks"),
    "botsvc.storage.jobs": OldModule("botsvc.storage.repositories.jobs", Outcome="JobOutcome"),
    "botsvc.storage.libpq": OldModule("botsvc.storage.db.libpq"),
    "botsvc.storage.master_key": OldModule("botsvc.storage.admin.master_key"),
    "botsvc.storage.opening": OldModule("botsvc.storage.admin.bootstrap"),
    "botsvc.storage.orders": OldModule(
        "botsvc.storage.repositories.orders",
        reported_in="find_for_report",
        untold_liquidations="unnotified_liquidations",
        closed_after="quantity_closed_after",
        ask_to_cancel="request_cancel",
    ),
    "botsvc.storage.outbox": OldModule("botsvc.storage.repositories.outbox", Notice="Notification"),
    "botsvc.storage.panics": OldModule("botsvc.storage.repositories.panics"),
    "botsvc.storage.paper": OldModule("botsvc.storage.repositories.paper", PaperBooks="PaperStateStore"),
    "botsvc.storage.passes": OldModule("botsvc.storage.repositories.web_auth", Issued="IssuedGrant"),
    "botsvc.storage.positions": OldModule("botsvc.storage.repositories.positions", Seen="StoredPosition"),
    "botsvc.storage.postgres": OldModule(
        "botsvc.storage.db.postgres",
        CONNECTING="CONNECT_OPTIONS",
        take_turn="lock_scopes",
        ended_terms="ended_epochs",
        take_everything="lock_all_writes",
        read_notice="parse_notify_payload",
    ),
    "botsvc.storage.prepared": OldModule("botsvc.storage.db.prepared"),
    "botsvc.storage.read_queue": OldModule("botsvc.storage.db.read_queue"),
    "botsvc.storage.results": OldModule("botsvc.storage.repositories.pnl", Entry="PnlEntry"),
    "botsvc.storage.scope": OldModule("botsvc.storage.db.write_scope", Scope="WriteScope"),
    "botsvc.storage.seat": OldModule("botsvc.storage.db.lease", Seat="Lease", take_seat="acquire_lease"),
    "botsvc.storage.signals": OldModule(
        "botsvc.storage.repositories.signals", Received="ReceivedAlert", record="get_memory", set_record="set_memory"
    ),
    "botsvc.storage.sqlite": OldModule("botsvc.storage.db.sqlite", Line="LoopConnection"),
    "botsvc.storage.tickets": OldModule(
        "botsvc.storage.repositories.confirmations", LIFE="LIFETIME", Ticket="Confirmation"
    ),
    "botsvc.storage.topics": OldModule(
        "botsvc.storage.db.after_commit", Key="TopicKey", Aftermath="PostCommit", begin_aftermath="begin_post_commit"
    ),
    "botsvc.storage.tracked": OldModule("botsvc.storage.repositories.poll_state", changes="record_changes"),
    "botsvc.storage.users": OldModule(
        "botsvc.storage.repositories.users", everyone="list_all", move_summary="reschedule_summary"
    ),
    "botsvc.storage.watches": OldModule("botsvc.storage.repositories.price_alerts"),
    "botsvc.tasks": OldModule("botsvc.common.tasks", Bell="Wakeup", repeat="run_forever"),
    "botsvc.throttle": OldModule("botsvc.common.throttle", Limit="RateLimit", Busy="ThrottleTimeout"),
    "botsvc.tokens": OldModule("botsvc.common.tokens"),
    "botsvc.vault": OldModule("botsvc.common.vault", KEY_FORM="MASTER_KEY_FORMAT"),
    "handlers.demo.show": OldModule("handlers.demo.command", visitors_page="demo_chat_page"),
    "handlers.demo.stage": OldModule(
        "handlers.demo.environment", Stage="DemoEnvironment", open_stage="open_demo_environment"
    ),
    "handlers.doctor.asking": OldModule(
        "handlers.doctor.http_probe", Unanswered="ProbeFailed", UnknownName="UnknownHost", Asker="HttpProbe"
    ),
    "handlers.doctor.contents": OldModule(
        "handlers.doctor.database_contents", RESTORE="RESTORE_FIX", Contents="DatabaseContents", Survey="DatabaseCheck"
    ),
    "handlers.doctor.database": OldModule(survey_database="check_database"),
    "handlers.doctor.examination": OldModule("handlers.doctor.all_checks", examine="run_checks"),
    "handlers.doctor.findings": OldModule(trouble="problem", refusal="startup_failure"),
    "handlers.doctor.postgres": OldModule(survey_postgres="check_postgres"),
    "handlers.doctor.public_url": OldModule(Readiness="ReadyzReply", ask_locally="probe_local_service"),
    "handlers.doctor.settings": OldModule(MEND="SETTINGS_FIX"),
    "handlers.doctor.sqlite": OldModule(survey_sqlite="check_sqlite"),
    "handlers.pictures.canvas": OldModule(PAPER="BACKGROUND", INK="FOREGROUND", Type="Font"),
    "handlers.pictures.painter": OldModule("handlers.pictures.render_thread", paint="render_in_thread"),
    "handlers.spreadsheet": OldModule("handlers.csv_export"),
    "handlers.telegram.access": OldModule("handlers.telegram.access_middleware"),
    "handlers.telegram.buttons": OldModule(
        Run="CommandTap",
        TicketTap="ConfirmTap",
        SettleTap="ResolveOrderTap",
        FarewellTap="DeleteUserTap",
        choices="command_buttons",
    ),
    "handlers.telegram.courier": OldModule("handlers.telegram.sender", Courier="MessageSender", why="describe_error"),
    "handlers.telegram.delivery": OldModule("handlers.telegram.notification_delivery", Delivery="NotificationDelivery"),
    "handlers.telegram.intake": OldModule(
        "handlers.telegram.update_receiver", Intake="UpdateReceiver", HOLDING_SECONDS="MAX_ACK_DELAY_SECONDS"
    ),
    "handlers.telegram.keys": OldModule("handlers.telegram.api_key_filter", connect_words="split_connect_arguments"),
    "handlers.telegram.line": OldModule("handlers.telegram.command_line", Line="CommandLine"),
    "handlers.telegram.routers.choices": OldModule("handlers.telegram.routers.preferences"),
    "handlers.telegram.routers.hooks": OldModule(manage="renew_or_delete"),
    "handlers.telegram.routers.orders": OldModule(settle="resolve_unknown_order"),
    "handlers.telegram.routers.overview": OldModule("handlers.telegram.routers.status"),
    "handlers.telegram.routers.people": OldModule("handlers.telegram.routers.users", forget="confirm_forgetme"),
    "handlers.telegram.routers.trading": OldModule(decide="confirm_or_dismiss"),
    "handlers.telegram.screen": OldModule(
        Part="MessagePart", parts="split_screen", length="text_length", messages="split_lines"
    ),
    "handlers.telegram.views.choices": OldModule("handlers.telegram.views.preferences", ask_volume="ask_mode"),
    "handlers.telegram.views.funds": OldModule(movement_seen="movement_detected"),
    "handlers.telegram.views.guard_news": OldModule(
        "handlers.telegram.views.guard_events", sight="stale_data", protected="stops_attached"
    ),
    "handlers.telegram.views.history": OldModule(MOST_EXPORTED="MAX_EXPORTED", listed="fill_list"),
    "handlers.telegram.views.hooks": OldModule(fed_accounts="hook_accounts"),
    "handlers.telegram.views.losses": OldModule(
        "handlers.telegram.views.disconnect_effects", losses="disconnect_warnings"
    ),
    "handlers.telegram.views.notices": OldModule("handlers.telegram.views.notifications", notice="render_event"),
    "handlers.telegram.views.order_news": OldModule(
        "handlers.telegram.views.order_events", settle_row="resolve_buttons"
    ),
    "handlers.telegram.views.orders": OldModule(settled="resolved", gaps="listing_caveats"),
    "handlers.telegram.views.outlines": OldModule(
        "handlers.telegram.views.signal_previews", rehearsal="dry_run", described="preview_lines"
    ),
    "handlers.telegram.views.overview": OldModule("handlers.telegram.views.status", condition="connection_status"),
    "handlers.telegram.views.people": OldModule(
        "handlers.telegram.views.users", FORGOTTEN="USER_DELETED", confirm_farewell="confirm_deletion"
    ),
    "handlers.telegram.views.phrases": OldModule(
        head="headline",
        result="profit_or_loss",
        terms="order_summary",
        terms_of="margin_settings",
        held_stop="emulated_stop",
    ),
    "handlers.telegram.views.positions": OldModule(which="ask_position", default_terms="default_margin_settings"),
    "handlers.telegram.views.profit": OldModule(choices_made="report_preferences", gaps="report_caveats"),
    "handlers.telegram.views.refusals": OldModule(
        NOT_YOURS="NO_ACCESS", CUT_SHORT="SHUTTING_DOWN", OUR_FAULT="INTERNAL_ERROR", stranger="unknown_user"
    ),
    "handlers.telegram.views.signals": OldModule(none_of="none_for_hook", one="signal_details"),
    "handlers.telegram.views.stops": OldModule(held="stop_list"),
    "handlers.telegram.views.watches": OldModule("handlers.telegram.views.price_alerts", listed="alert_list"),
    "handlers.telegram.views.web": OldModule(link_terms="link_conditions"),
    "handlers.vitals": OldModule("handlers.monitoring"),
    "handlers.web.builder": OldModule("handlers.web.alert_builder", Trial="DryRun"),
    "handlers.web.chart": OldModule("handlers.web.profit_chart"),
    "handlers.web.drafts": OldModule("handlers.web.alert_drafts", LONGEST_NOTE="MAX_NOTE_LENGTH", Choice="ActionSpec"),
    "handlers.web.entrance": OldModule("handlers.web.login"),
    "handlers.web.readings": OldModule("handlers.web.exchange_data", Worth="PortfolioValue", worth="portfolio_values"),
    "handlers.web.sessions": OldModule(Visit="SignedInRequest"),
    "handlers.web.shield": OldModule("handlers.web.middleware", shield="security_middleware", trouble="error_page"),
    "handlers.web.wording": OldModule("handlers.web.template_helpers"),
    "handlers.webhooks.sender": OldModule("handlers.webhooks.client_address", sender_of="client_ip"),
}

# The renamed fields of what `open_runtime` gives a program, by current module and class.
FIELDS = {
    "botsvc.runtime": {
        "Runtime": {
            "access": "access_service",
            "alerts": "alert_intake",
            "choices": "preference_service",
            "core": "context",
            "desk": "order_commands",
            "funds_desk": "funds_commands",
            "hooks": "hook_service",
            "housekeeping": "retention",
            "lanes": "queues",
            "ledger": "order_tracker",
            "linking": "account_service",
            "lookout": "price_alert_monitor",
            "mailbox": "outbox",
            "market_desk": "market_queries",
            "panics": "panic_service",
            "passes": "web_auth",
            "position_desk": "position_commands",
            "reporting": "report_service",
            "signal_log": "alert_history",
            "stop_desk": "stop_commands",
            "summaries": "daily_summaries",
            "trading": "order_entry",
            "vitals": "readiness",
            "wallets": "balance_service",
            "watchers": "sync_supervisor",
        }
    },
    "botsvc.services.base.context": {"ServiceContext": {"duties": "shards", "pace": "timings"}},
}

_SHARD_METHODS = {"take": "take_shards", "leave": "release_shards"}
_SHARD_ARGUMENTS = {"share": "shard_set"}

# The services that a program reaches through `Runtime`, by current module. A row goes when its method does.
SERVICES = {
    "botsvc.services.commands.funds": OldService(
        "FundsCommands",
        methods={"abilities": "available_commands"},
        arguments={"id_start": "id_prefix", "whose": "depositor"},
    ),
    "botsvc.services.commands.order_entry": OldService("OrderEntry", arguments={"wanted": "amendment"}),
    "botsvc.services.commands.orders": OldService("OrderCommands", methods={"settle": "resolve_unknown"}),
    "botsvc.services.commands.panic": OldService("PanicService", methods=_SHARD_METHODS, arguments=_SHARD_ARGUMENTS),
    "botsvc.services.commands.positions": OldService(
        "PositionCommands", methods={"reread": "read_position"}, arguments={"holding": "details", "work": "payload"}
    ),
    "botsvc.services.jobs.queues": OldService("AccountQueues", methods=_SHARD_METHODS, arguments=_SHARD_ARGUMENTS),
    "botsvc.services.maintenance.readiness": OldService("Readiness", methods={"obstacle": "not_ready_reason"}),
    "botsvc.services.maintenance.retention": OldService(
        "Retention",
        methods={"preview_farewell": "preview_deletion", "forget": "delete_user"},
        arguments={"ticket_id": "confirmation_id"},
    ),
    "botsvc.services.market_data.price_alerts": OldService(
        "PriceAlertMonitor", methods=_SHARD_METHODS, arguments=_SHARD_ARGUMENTS | {"watch_id": "alert_id"}
    ),
    "botsvc.services.market_data.queries": OldService("MarketQueries", methods={"own_prices": "chart_levels"}),
    "botsvc.services.notifications.conversations": OldService(
        "Conversations",
        methods={
            "first_sight": "begin_update",
            "answered": "finish_update",
            "await_answer": "start_dialogue",
            "take": "take_dialogue",
        },
    ),
    "botsvc.services.notifications.outbox": OldService(
        "Outbox",
        methods={"follow": "subscribe", "delivered": "mark_delivered", "tell_admins": "notify_admins"},
        arguments={"notice_ids": "notification_ids"},
    ),
    "botsvc.services.reconciliation.supervisor": OldService(
        "SyncSupervisor", methods=_SHARD_METHODS | {"take_callback": "handle_callback"}, arguments=_SHARD_ARGUMENTS
    ),
    "botsvc.services.risk.guard": OldService(
        "Guard", methods=_SHARD_METHODS, arguments=_SHARD_ARGUMENTS | {"alarm_id": "warning_id"}
    ),
    "botsvc.services.risk.limits": OldService("LimitCheck", arguments={"link": "account_conn"}),
    "botsvc.services.tracking.order_tracker": OldService(
        "OrderTracker",
        methods={"book": "transaction", "fail": "mark_failed"},
        arguments={"link": "account_conn", "of": "account"},
    ),
    "botsvc.services.users.access": OldService(
        "AccessService",
        methods={"apply_settings": "sync_admins", "members": "list_users", "revocable": "preview_revoke"},
    ),
    "botsvc.services.users.accounts": OldService("AccountService", methods={"use": "set_default"}),
    "botsvc.services.users.preferences": OldService(
        "PreferenceService",
        methods={"set_terms": "set_margin_settings"},
        arguments={"how": "update", "terms": "settings"},
    ),
    "botsvc.services.users.web_auth": OldService(
        "WebAuth",
        methods={
            "bearer": "authenticate",
            "begin_try": "begin_key_attempt",
            "fail_try": "fail_key_attempt",
            "finish_try": "finish_key_attempt",
            "take_turn": "check_rate_limit",
        },
        arguments={"grants": "grant", "errand": "request"},
    ),
    "botsvc.services.webhooks.history": OldService("AlertHistory", methods={"one": "get", "steps": "job_results"}),
    "botsvc.services.webhooks.settings": OldService(
        "HookService",
        methods={"feed": "set_account", "renew": "rotate_token", "rehearse": "dry_run"},
        arguments={"how": "update"},
    ),
}
