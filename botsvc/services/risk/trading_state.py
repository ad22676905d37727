"""Checks whether an account may take an order right now.

The checks run for a preview, and again in the transaction that stores the order.
"""

from sqlalchemy import Connection

from botsvc.domain.accounts import Account, Health
from botsvc.domain.errors import Refusal
from botsvc.domain.markets import MarketKind, Pair
from botsvc.domain.orders import Order, OrderStatus
from botsvc.domain.trades import owner_of
from botsvc.storage.db.reserve import is_on_reserve
from botsvc.storage.repositories import accounts, orders, trades, users

_DISK_FULL = "The server's disk is full, so entries are refused until an admin makes room. Exits still work."


class UnknownOrderPending(Refusal):
    """An entry was refused because its market has an order of unknown outcome."""


def check_account(connection: Connection, account_id: int, is_entry: bool) -> None:
    """Raise a Refusal if the account is out of service or its key is refused.

    An entry is also refused during a pause, and while the disk is full.
    """
    account = next(iter(accounts.in_service(connection, account_id)), None)
    if account is None:
        raise Refusal("The account was disconnected, or your access was revoked.")
    check_key(account)
    user = users.get(connection, account.user_id)
    if is_entry and user is not None and user.paused:
        raise Refusal("Entries are paused. /resume allows them again.")
    if is_entry and (reason := disk_full_reason(connection)):
        raise Refusal(reason)


def disk_full_reason(connection: Connection) -> str | None:
    """Return why entries are refused while the disk's last space is kept for exits, or None if it has room."""
    return _DISK_FULL if is_on_reserve(connection) else None


def check_key(account: Account) -> None:
    """Raise a Refusal if the exchange refuses the account's API key."""
    if account.health is Health.KEY_REFUSED:
        raise Refusal(
            f"The exchange refuses the key of {account.name}. "
            f"Link a working one with /connect {account.exchange} {account.name}"
        )


def check_order(connection: Connection, account_id: int, pair: Pair, is_entry: bool) -> None:
    """Check the account, and refuse an entry in a market that has an order of unknown outcome."""
    check_account(connection, account_id, is_entry)
    if not is_entry:
        return
    for order in unknown_orders(connection, account_id):
        if order.pair == pair:
            raise UnknownOrderPending(
                f"It is not yet known whether order #{order.id} in {pair.symbol} was placed, so that market takes "
                "no new entry until I have found out. If you know, answer under /orders."
            )


def check_no_exit(connection: Connection, entry: Order) -> None:
    """Refuse an entry into a trade that has an exit goal, or into a position that is being closed whole."""
    for trade in trades.exiting(connection, entry.account_id):
        is_own = trade.owner == owner_of(entry) and (entry.aim is not None or entry.pair.kind is not MarketKind.SPOT)
        if trade.pair == entry.pair and (is_own or (trade.goal and trade.goal.whole_position)):
            raise Refusal(f"Your {trade.pair.symbol} trade is still being closed, so it takes no entry. See /stops.")


def unknown_orders(connection: Connection, account_id: int) -> list[Order]:
    return orders.in_states(connection, [OrderStatus.UNKNOWN], [account_id])
