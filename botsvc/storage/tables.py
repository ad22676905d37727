"""The schema. Every change here needs a new migration.

Several tables and columns are named differently from the classes that they store, so each table has a comment.
"""

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    ForeignKey,
    Index,
    Integer,
    MetaData,
    Table,
    Text,
    UniqueConstraint,
    false,
)

from botsvc.domain.exit_goals import ExitGoal
from botsvc.domain.hook_rules import AccountLimits, HookRules
from botsvc.domain.orders import PositionEffect
from botsvc.domain.pnl import Pnl
from botsvc.domain.positions import MarginSettings, Position
from botsvc.domain.preferences import Preferences
from botsvc.domain.price_alerts import PriceAlert
from botsvc.domain.savings import Savings
from botsvc.domain.target_ordering import SignalMemory
from botsvc.domain.web_auth import WebGrant
from botsvc.storage.db.columns import Amount, Id, Json, Timestamp

metadata = MetaData(
    naming_convention={
        "pk": "pk_%(table_name)s",
        "fk": "fk_%(table_name)s_%(column_0_name)s",
        "uq": "uq_%(table_name)s_%(column_0_N_name)s",
        "ix": "ix_%(table_name)s_%(column_0_N_name)s",
    }
)


def _market_key() -> list[Column[str]]:
    return [Column(name, Text, primary_key=True) for name in ("market_kind", "base", "quote")]


# Metadata about the database itself, such as the id of its master key.
facts = Table(
    "facts",
    metadata,
    Column("name", Text, primary_key=True),
    Column("value", Text, nullable=False),
)

# Telegram users who have, or had, access. The id is their Telegram user id.
users = Table(
    "users",
    metadata,
    Column("id", BigInteger, primary_key=True, autoincrement=False),
    Column("name", Text, nullable=False),
    # How the user got access.
    Column("admission", Text, nullable=False),
    Column("revoked", Boolean, nullable=False),
    Column("paused", Boolean, nullable=False),
    # Set while the bot cannot write to the user, for example because they blocked it.
    Column("unreachable", Boolean, nullable=False),
    Column("default_account_id", Id),
    Column("preferences", Json(Preferences), nullable=False),
    Column("summary_due", Timestamp, index=True),
    # When the user was marked for deletion, between the two steps of /forgetme.
    Column("leaving_at", Timestamp, index=True),
    Column("joined_at", Timestamp, nullable=False),
    # Set by a restore, until an admin confirms or revokes the user.
    Column("unconfirmed", Boolean, nullable=False, server_default=false()),
)

# Unused invitation links, and the link with which the first admin claims the bot.
invites = Table(
    "invites",
    metadata,
    Column("token_hash", Text, primary_key=True),
    # Null for the claim link.
    Column("invited_by", BigInteger, ForeignKey("users.id")),
    Column("expires_at", Timestamp, nullable=False),
)

# Web grants: single-use links to the web pages, and browser sessions.
passes = Table(
    "passes",
    metadata,
    Column("token_hash", Text, primary_key=True),
    Column("user_id", BigInteger, ForeignKey("users.id"), nullable=False, index=True),
    Column("grants", Json(WebGrant), nullable=False),
    Column("expires_at", Timestamp, nullable=False, index=True),
)

# Exchange accounts. A disconnected account keeps its row, because its orders refer to it; its name_key, sealed_key,
# key_hash and callback_hash are then null.
accounts = Table(
    "accounts",
    metadata,
    Column("id", Id, primary_key=True),
    Column("user_id", BigInteger, ForeignKey("users.id"), nullable=False),
    Column("exchange", Text, nullable=False),
    Column("name", Text, nullable=False),
    Column("name_key", Text),
    # The API key and secret, encrypted under the master key.
    Column("sealed_key", Text),
    Column("key_hash", Text),
    Column("callback_hash", Text, unique=True),
    Column("health", Text, nullable=False),
    Column("terms", Json(MarginSettings), nullable=False),
    Column("limits", Json(AccountLimits), nullable=False),
    Column("linked_at", Timestamp, nullable=False),
    # The connection's state as last seen by the replica that owns the account, for other replicas to show.
    Column("stream_is_up", Boolean),
    Column("seen_at", Timestamp),
    UniqueConstraint("user_id", "name_key"),
    sqlite_autoincrement=True,
)

# How far each of an account's histories has been polled. The subject is a market kind, whose cursor only the adapter
# understands, or a funds history.
cursors = Table(
    "cursors",
    metadata,
    Column("account_id", Id, ForeignKey("accounts.id"), primary_key=True),
    Column("subject", Text, primary_key=True),
    Column("cursor", Text, nullable=False),
)

# Webhooks for alerts. A deleted hook keeps its row, because its signals refer to it; its name_key and token_hash are
# then null.
hooks = Table(
    "hooks",
    metadata,
    Column("id", Id, primary_key=True),
    Column("user_id", BigInteger, ForeignKey("users.id"), nullable=False),
    Column("name", Text, nullable=False),
    Column("name_key", Text),
    Column("token_hash", Text, unique=True),
    Column("rules", Json(HookRules), nullable=False),
    Column("created_at", Timestamp, nullable=False),
    # Set by a restore, until the owner confirms the hook or gives it a new URL.
    Column("unconfirmed", Boolean, nullable=False, server_default=false()),
    UniqueConstraint("user_id", "name_key"),
    sqlite_autoincrement=True,
)

# The accounts that each hook trades on.
hook_accounts = Table(
    "hook_accounts",
    metadata,
    Column("hook_id", Id, ForeignKey("hooks.id"), primary_key=True),
    Column("account_id", Id, ForeignKey("accounts.id"), primary_key=True),
)

# The alerts that hooks have received, including those that were refused.
signals = Table(
    "signals",
    metadata,
    Column("id", Id, primary_key=True),
    Column("hook_id", Id, ForeignKey("hooks.id"), nullable=False),
    Column("received_at", Timestamp, nullable=False),
    Column("body", Text, nullable=False),
    Column("status", Text, nullable=False),
    Column("reason", Text),
    # A description of how the alert was parsed.
    Column("reading", Text),
    # These four are set only on an alert that was admitted. The market is that of its first order.
    Column("market", Text),
    Column("fingerprint", Text),
    Column("duplicate_until", Timestamp),
    Column("is_entry", Boolean),
    Index(None, "hook_id", "fingerprint", "duplicate_until"),
    Index(None, "hook_id", "received_at"),
    Index(None, "hook_id", "market", "id"),
    sqlite_autoincrement=True,
)

# What is remembered of each hook's earlier alerts in each market, to handle alerts that arrive out of order.
hook_markets = Table(
    "hook_markets",
    metadata,
    Column("hook_id", Id, ForeignKey("hooks.id"), primary_key=True),
    Column("market", Text, primary_key=True),
    Column("record", Json(SignalMemory), nullable=False),
)

# Confirmations: the action behind each Confirm button.
tickets = Table(
    "tickets",
    metadata,
    Column("id", Text, primary_key=True),
    Column("user_id", BigInteger, ForeignKey("users.id"), nullable=False),
    # Null for an action on all of the user's accounts.
    Column("account_id", Id, ForeignKey("accounts.id")),
    Column("kind", Text, nullable=False),
    Column("payload", Text, nullable=False),
    Column("expires_at", Timestamp, nullable=False, index=True),
    Column("used", Boolean, nullable=False),
)

# Each account's job queue, including finished jobs until they are pruned.
jobs = Table(
    "jobs",
    metadata,
    Column("id", Id, primary_key=True),
    Column("account_id", Id, ForeignKey("accounts.id"), nullable=False),
    Column("signal_id", Id, ForeignKey("signals.id"), index=True),
    # A follow-up job takes its parent's place in the queue; otherwise this is null, and the id is the place. Among jobs
    # with one place, a reversal's entry has is_last set.
    Column("place", Id),
    Column("is_last", Boolean, nullable=False),
    # An idempotency key, made from the id of the confirmation that led to the job.
    Column("ticket_id", Text, unique=True),
    Column("market", Text, nullable=False),
    # Whether the job has priority, so that it never waits for other markets.
    Column("is_rescue", Boolean, nullable=False),
    Column("kind", Text, nullable=False),
    Column("payload", Text, nullable=False),
    Column("state", Text, nullable=False),
    Column("reason", Text),
    Column("created_at", Timestamp, nullable=False),
    Column("expires_at", Timestamp, nullable=False),
    Index(None, "state", "account_id", "id"),
    sqlite_autoincrement=True,
)

# Orders, whether the service sent them or found them on the exchange. `Order` explains the columns.
orders = Table(
    "orders",
    metadata,
    Column("id", Id, primary_key=True),
    Column("account_id", Id, ForeignKey("accounts.id"), nullable=False),
    Column("job_id", Id, ForeignKey("jobs.id"), index=True),
    Column("base", Text, nullable=False),
    Column("quote", Text, nullable=False),
    Column("market_kind", Text, nullable=False),
    Column("side", Text, nullable=False),
    Column("style", Text, nullable=False),
    Column("state", Text, nullable=False),
    Column("origin", Text, nullable=False),
    Column("quantity", Amount, nullable=False),
    Column("price", Amount),
    Column("created_at", Timestamp, nullable=False),
    Column("trace", Text),
    Column("client_id", Text),
    Column("exchange_id", Text),
    Column("hook_name", Text),
    Column("note", Text),
    Column("filled", Amount, nullable=False),
    Column("priced", Amount, nullable=False),
    Column("priced_value", Amount, nullable=False),
    Column("fee", Amount),
    Column("coin_fee", Amount),
    Column("fee_percent", Amount),
    Column("spend", Amount),
    Column("peg", Amount),
    Column("reported_at", Timestamp),
    Column("cancel_at", Timestamp),
    Column("cancel_asked", Boolean, nullable=False),
    Column("role", Text, nullable=False),
    Column("trigger", Amount),
    Column("aim", Json(PositionEffect)),
    # How much of a liquidation the user has been notified of.
    Column("told", Amount, nullable=False),
    Column("trade_id", Id),
    Column("arrives_by", Timestamp),
    Column("fee_on", Amount),
    UniqueConstraint("account_id", "client_id"),
    UniqueConstraint("account_id", "exchange_id", "market_kind"),
    Index(None, "account_id", "state"),
    Index(None, "account_id", "quote", "id"),
    Index(None, "account_id", "role"),
    sqlite_autoincrement=True,
)

# One row each time an order's filled quantity grows, which may cover several of the exchange's trades.
fills = Table(
    "fills",
    metadata,
    Column("id", Id, primary_key=True),
    Column("account_id", Id, ForeignKey("accounts.id"), nullable=False),
    Column("order_id", Id, ForeignKey("orders.id"), nullable=False, index=True),
    Column("quantity", Amount, nullable=False),
    Column("price", Amount),
    Column("filled_at", Timestamp, nullable=False),
    Index(None, "account_id", "filled_at"),
    Index(None, "account_id", "price"),
    sqlite_autoincrement=True,
)

# Leveraged positions as last read from the exchange. `StoredPosition` explains the columns.
positions = Table(
    "positions",
    metadata,
    Column("id", Id, primary_key=True),
    Column("account_id", Id, ForeignKey("accounts.id"), nullable=False, index=True),
    Column("market_kind", Text, nullable=False),
    Column("position", Json(Position), nullable=False),
    Column("steady_quantity", Amount, nullable=False),
    Column("steady_fill_id", Id, nullable=False),
    Column("last_step", Integer, nullable=False),
    Column("gone_at", Timestamp),
    sqlite_autoincrement=True,
)

# Trades, open and finished. `Trade` explains the columns.
trades = Table(
    "trades",
    metadata,
    Column("id", Id, primary_key=True),
    Column("account_id", Id, ForeignKey("accounts.id"), nullable=False),
    *(Column(name, Text, nullable=False) for name in ("market_kind", "base", "quote", "side", "tag", "owner")),
    *(Column(name, Amount, nullable=False) for name in ("quantity", "costed", "entry")),
    *(Column(name, Amount, nullable=False) for name in ("unknown_fee_on", "coin_fees", "inferred_fees")),
    Column("spread", Amount),
    Column("result", Json(Pnl), nullable=False),
    Column("goal", Json(ExitGoal)),
    Column("opened_at", Timestamp, nullable=False),
    Column("closed_at", Timestamp),
    Index(None, "account_id", "closed_at"),
    sqlite_autoincrement=True,
)

# Each trade's share of a fill. `FillShare` explains the columns.
trade_fills = Table(
    "trade_fills",
    metadata,
    Column("id", Id, primary_key=True),
    Column("account_id", Id, ForeignKey("accounts.id"), nullable=False),
    Column("order_id", Id, ForeignKey("orders.id"), nullable=False, index=True),
    Column("fill_id", Id, ForeignKey("fills.id"), nullable=False),
    Column("trade_id", Id, ForeignKey("trades.id")),
    Column("quantity", Amount, nullable=False),
    Column("opens", Boolean, nullable=False),
    Column("entry", Amount),
    sqlite_autoincrement=True,
)

# Emulated stops: the levels of each trade's exit plan that the service triggers itself.
held_stops = Table(
    "held_stops",
    metadata,
    Column("id", Id, primary_key=True),
    Column("account_id", Id, ForeignKey("accounts.id"), nullable=False, index=True),
    Column("trade_id", Id, ForeignKey("trades.id"), nullable=False),
    Column("exit", Text, nullable=False),
    Column("price", Amount, nullable=False),
    Column("trail", Amount),
    Column("quantity", Amount),
    Column("set_at", Timestamp, nullable=False),
    sqlite_autoincrement=True,
)

# The spot coins in each account that belong to no trade.
savings = Table(
    "savings",
    metadata,
    Column("account_id", Id, ForeignKey("accounts.id"), primary_key=True, autoincrement=False),
    Column("savings", Json(Savings), nullable=False),
)

# Realised profit and loss, summed by quarter of an hour, market and owner (a hook's name, or empty).
results = Table(
    "results",
    metadata,
    Column("account_id", Id, ForeignKey("accounts.id"), primary_key=True),
    Column("period", Timestamp, primary_key=True),
    *_market_key(),
    Column("owner", Text, primary_key=True),
    Column("result", Json(Pnl), nullable=False),
)

# The last known state of things that every poll returns again, such as deposits, so that a change is handled once.
tracked = Table(
    "tracked",
    metadata,
    Column("account_id", Id, ForeignKey("accounts.id"), primary_key=True),
    Column("key", Text, primary_key=True),
    Column("state", Text, nullable=False),
)

# The state of each paper account, in a format that only the paper adapter understands.
paper_books = Table(
    "paper_books",
    metadata,
    Column("key_hash", Text, primary_key=True),
    Column("state", Text, nullable=False),
)

# Price alerts, as set with /watch.
watches = Table(
    "watches",
    metadata,
    Column("id", Id, primary_key=True),
    Column("user_id", BigInteger, ForeignKey("users.id"), nullable=False, index=True),
    Column("watch", Json(PriceAlert), nullable=False),
    sqlite_autoincrement=True,
)

# The state of the guard's warnings. The subject is an isolated position, the cross-margin pool, or stale data.
alarms = Table(
    "alarms",
    metadata,
    Column("id", Id, primary_key=True),
    Column("account_id", Id, ForeignKey("accounts.id"), nullable=False),
    Column("market_kind", Text, nullable=False),
    Column("subject", Text, nullable=False),
    Column("step", Integer, nullable=False),
    Column("acknowledged", Boolean, nullable=False),
    # When the user was last notified.
    Column("told_at", Timestamp),
    UniqueConstraint("account_id", "market_kind", "subject"),
    sqlite_autoincrement=True,
)

# The guard's margin top-ups, in USDT, including those whose outcome is unknown.
top_ups = Table(
    "top_ups",
    metadata,
    Column("job_id", Id, ForeignKey("jobs.id"), primary_key=True, autoincrement=False),
    Column("user_id", BigInteger, ForeignKey("users.id"), nullable=False, index=True),
    Column("amount", Amount, nullable=False),
    Column("added_at", Timestamp, nullable=False),
)

# Each confirmed /panic whose result has not yet been reported. The key is the id of its confirmation.
panics = Table(
    "panics",
    metadata,
    Column("ticket_id", Text, primary_key=True),
    Column("user_id", BigInteger, ForeignKey("users.id"), nullable=False),
    Column("started_at", Timestamp, nullable=False),
)

# Notifications to users, kept after delivery until they are pruned.
outbox = Table(
    "outbox",
    metadata,
    Column("id", Id, primary_key=True),
    Column("user_id", BigInteger, ForeignKey("users.id"), nullable=False),
    Column("kind", Text, nullable=False),
    Column("payload", Text, nullable=False),
    Column("urgency", Integer, nullable=False),
    # Notifications with the same repeat_key are merged, and `times` counts them.
    Column("repeat_key", Text, index=True),
    # A new notification replaces any undelivered one with the same subject.
    Column("subject", Text),
    Column("times", Integer, nullable=False),
    Column("not_before", Timestamp, nullable=False),
    Column("delivered_at", Timestamp),
    Index(None, "delivered_at", "user_id"),
    sqlite_autoincrement=True,
)

# The ids of recent Telegram updates, so that a redelivered one is not handled twice.
telegram_updates = Table(
    "telegram_updates",
    metadata,
    Column("id", BigInteger, primary_key=True, autoincrement=False),
    Column("seen_at", Timestamp, nullable=False, index=True),
)

# Telegram updates that a handler is still working on. `term` is its replica's epoch, and 0 on SQLite.
unanswered_updates = Table(
    "unanswered_updates",
    metadata,
    Column("id", BigInteger, primary_key=True, autoincrement=False),
    Column("user_id", BigInteger, ForeignKey("users.id"), nullable=False),
    Column("command", Text),
    Column("term", Integer, nullable=False),
    Column("seen_at", Timestamp, nullable=False),
)

# The command that each user is completing: their next message goes between `head` and `tail`. Never holds an API key.
dialogues = Table(
    "dialogues",
    metadata,
    Column("user_id", BigInteger, ForeignKey("users.id"), primary_key=True, autoincrement=False),
    Column("head", Text, nullable=False),
    Column("tail", Text, nullable=False),
    Column("expires_at", Timestamp, nullable=False),
)
