"""Checks that a replacement key is for the same exchange account, so that its stops never sell another's coins."""

from collections.abc import Mapping, Sequence

from sqlalchemy import Connection

from botsvc.domain.accounts import Account
from botsvc.domain.amounts import ZERO
from botsvc.domain.errors import Refusal
from botsvc.domain.markets import Balance, MarketKind
from botsvc.domain.orders import Order
from botsvc.domain.savings import MAX_FEE_RATE, missing_coins
from botsvc.domain.trades import Trade, hook_of, total_quantity
from botsvc.exchanges.ports import LeveragedSession, OrderRef, Session
from botsvc.storage.db.database import Database
from botsvc.storage.repositories import emulated_stops, orders, positions, trades


async def check_same_account(
    db: Database, account: Account, sessions: Mapping[MarketKind, Session], balances: Sequence[Balance]
) -> None:
    """Raise a Refusal if the account has trades that may be closed unasked, and the new key shows no sign of them.

    A sign is one of their orders, one of their positions, or the balance of one of their coins.
    """
    protected, entries = await db.read(_protected_trades, account.id)
    for order in entries:
        found = await sessions[order.pair.kind].read_orders([OrderRef.of(order)])
        if any(report.exchange_id == order.exchange_id for report in found):
            return
    known = {stored.position.exchange_id for stored in await db.read(positions.open_on, [account.id])}
    for trade in protected:
        session = sessions[trade.pair.kind]
        if isinstance(session, LeveragedSession):
            if any(position.exchange_id in known for position in (await session.exposure()).positions):
                return
        elif await db.read(_has_expected_balance, trade, balances):
            return
    if protected:
        raise Refusal(
            f"That key seems to be for another account: it shows none of the open trades of {account.name}, whose "
            f"exits would then close that account's. Link it under a new name, or /disconnect {account.name} first."
        )


def _protected_trades(connection: Connection, account_id: int) -> tuple[list[Trade], list[Order]]:
    """Return the trades that a stop, an exit goal or a hook may close, and the latest entry in each one's market."""
    with_stops = {stop.trade_id for stop in emulated_stops.of_accounts(connection, [account_id])}
    protected = [
        trade
        for trade in trades.open_on(connection, account_id)
        if trade.goal or trade.id in with_stops or (trade.tag and hook_of(trade.owner))
    ]
    latest = [orders.latest_filled(connection, account_id, trade.pair, trade.side, None)[:1] for trade in protected]
    return protected, [order for found in latest for order in found]


def _has_expected_balance(connection: Connection, trade: Trade, balances: Sequence[Balance]) -> bool:
    coin = trade.pair.base
    own = [each for each in trades.open_on(connection, trade.account_id, MarketKind.SPOT) if each.pair.base == coin]
    total = next((each.total for each in balances if each.asset == coin), ZERO)
    missing = missing_coins(own, trades.savings_of(connection, trade.account_id).of(coin), total)
    return abs(missing) <= total_quantity(own) * MAX_FEE_RATE
