"""Column types that read back exactly what was written, on both SQLite and PostgreSQL."""

from datetime import datetime
from decimal import Decimal
from functools import cache, lru_cache
from typing import Any, get_args

from pydantic import TypeAdapter
from sqlalchemy import BigInteger, Dialect, Integer, Text, TypeDecorator

from botsvc.common.clock import from_millis, to_millis
from botsvc.domain import events, funds, jobs
from botsvc.domain.amounts import plain

# SQLite auto-increments only a column declared INTEGER, which has 64 bits there.
Id = BigInteger().with_variant(Integer(), "sqlite")

LARGEST_ID = 2**63 - 1

# What the `kind` column holds for each class of job, confirmation and event. Released databases contain these names,
# so a class can be renamed, but its stored name never changes.
STORED_NAMES: dict[type, str] = {
    jobs.ExecuteSignal: "Signalled",
    jobs.SubmitOrder: "ConfirmedOrder",
    jobs.ModifyOrder: "Amendment",
    jobs.ClosePosition: "Closing",
    jobs.AdjustMargin: "MarginChange",
    jobs.AttachStops: "Protecting",
    jobs.Panic: "Panic",
    jobs.DeleteUser: "Farewell",
    funds.Transfer: "Transfer",
    funds.SubTransfer: "SubTransfer",
    funds.NewLoan: "NewLoan",
    funds.LoanSettlement: "Settlement",
    funds.CancelWithdrawal: "Recall",
    events.OrderChanged: "OrderChanged",
    events.TradeResultChanged: "TradeResultChanged",
    events.ExitDelayed: "ExitDelayed",
    events.ExitEnded: "ExitEnded",
    events.OrderDenied: "OrderDenied",
    events.SignalOffered: "SignalOffered",
    events.SignalRemark: "SignalNoted",
    events.AlertForwarded: "AlertForwarded",
    events.StopsRemoved: "StopsEnded",
    events.AlertRefused: "AlertRefused",
    events.AlertRepeated: "AlertRepeated",
    events.HealthChanged: "HealthChanged",
    events.AccountLinked: "AccountLinked",
    events.UserJoined: "UserJoined",
    events.AccessRevoked: "AccessRevoked",
    events.BotTokenConflict: "TokenShared",
    events.CommandsInterrupted: "Interrupted",
    events.RiskWarning: "RiskWarning",
    events.PositionLost: "PositionLost",
    events.MarginChanged: "MarginChanged",
    events.StopsAttached: "Protected",
    events.GuardDataStale: "GuardSight",
    events.PanicReport: "PanicReport",
    events.FundsMoved: "FundsMoved",
    events.MovementDetected: "MovementSeen",
    events.PriceAlertFired: "WatchFired",
    events.DailySummary: "DailySummary",
    events.BackupRestored: "Restored",
    events.UnconfirmedHookCalled: "UnconfirmedHookCalled",
    events.AccessConfirmed: "AccessConfirmed",
    events.BackupFailed: "BackupFailed",
    events.AddressChanged: "AddressChanged",
    events.StopBelowMinimum: "StopBelowMinimum",
    events.ServiceStopping: "ServiceStopping",
    events.ServiceWasDown: "ServiceWasDown",
}


class Amount(TypeDecorator[Decimal]):
    """A decimal stored as text, because SQLite would store a NUMERIC as a float."""

    impl = Text
    cache_ok = True

    def process_bind_param(self, value: Decimal | None, dialect: Dialect) -> str | None:
        return None if value is None else plain(value)

    def process_result_value(self, value: str | None, dialect: Dialect) -> Decimal | None:
        return None if value is None else Decimal(value)


class Timestamp(TypeDecorator[datetime]):
    """A datetime stored as Unix milliseconds."""

    impl = BigInteger
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: Dialect) -> int | None:
        return None if value is None else to_millis(value)

    def process_result_value(self, value: int | None, dialect: Dialect) -> datetime | None:
        return None if value is None else from_millis(value)


class Json(TypeDecorator[Any]):
    """A dataclass, or a tuple of them, stored as JSON text."""

    impl = Text
    cache_ok = True

    def __init__(self, kind: Any) -> None:
        super().__init__()
        self.kind = kind

    def process_bind_param(self, value: Any, dialect: Dialect) -> str | None:
        return None if value is None else _adapter(self.kind).dump_json(value).decode()

    def process_result_value(self, value: str | None, dialect: Dialect) -> Any:
        return None if value is None else _decoded(self.kind, value)


def pack(value: object) -> dict[str, str]:
    """Serialise a job, confirmation or event into the values of the `kind` and `payload` columns."""
    kind: type = type(value)
    return {"kind": STORED_NAMES[kind], "payload": _adapter(kind).dump_json(value).decode()}


def unpack(union: Any, kind: str, payload: str) -> Any:
    """Rebuild a value from its `kind` and `payload` columns.

    Raise ValueError unless `kind` names a member of the union and the payload is valid for it.
    """
    for member in get_args(union):
        if STORED_NAMES[member] == kind:
            return _adapter(member).validate_json(payload)
    raise ValueError(f"unknown kind {kind}")


@lru_cache(maxsize=512)
def _decoded(kind: type, text: str) -> Any:
    """Parse a JSON column, with a cache.

    Most rows have identical settings, and the classes are frozen, so one instance can be shared.
    """
    return _adapter(kind).validate_json(text)


@cache
def _adapter(kind: type) -> TypeAdapter[Any]:
    return TypeAdapter(kind)
