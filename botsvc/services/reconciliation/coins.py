"""Checks spot trades and savings against the account's balances.

A balance shows two things that no report does: a fee that was taken from the coins, and coins that left without a fill.
"""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import timedelta
from decimal import Decimal

from sqlalchemy import Connection

from botsvc.domain.amounts import ZERO, round_down
from botsvc.domain.events import StopsRemoved
from botsvc.domain.markets import Balance, MarketKind, Side
from botsvc.domain.orders import LIVE, Order, OrderStatus
from botsvc.domain.savings import FEE_STEP, Savings, missing_coins, unreported_fee_rate
from botsvc.domain.trades import Trade, bought_with_unknown_fee, in_shrink_order, share_out, total_quantity
from botsvc.services.base.connections import AccountConnection
from botsvc.services.base.context import ServiceContext
from botsvc.services.tracking.trade_book import TradeBook
from botsvc.services.tracking.trade_fills import pay_coin_fee
from botsvc.storage.repositories import emulated_stops, fills, orders, trades

# A shortage below this share of the balance is the exchange's rounding, and needs no second read.
_ROUNDING = Decimal("1e-6")
# A shortage up to this share of the latest buys is their fee, and needs no second read either.
_USUAL_FEE_RATE = Decimal("0.003")
_MAX_READS = 3


@dataclass(frozen=True)
class CoinCount:
    """One coin's balance, and the open trades in it."""

    balance: Balance
    trades: list[Trade]
    # How much less there is than trades and savings add up to, while that is not explained or confirmed.
    missing: Decimal
    savings: Decimal | None

    @property
    def recorded(self) -> Decimal | None:
        """What trades and savings add up to, or None if the savings are not known."""
        return None if self.savings is None else total_quantity(self.trades) + self.savings


@dataclass(frozen=True)
class _Records:
    """What we have stored about an account's spot coins."""

    trades: list[Trade]
    savings: Savings
    # The orders that may have filled without our knowing yet.
    in_flight: list[Order]

    def of(self, coin: str) -> tuple[list[Trade], Decimal | None]:
        return [trade for trade in self.trades if trade.pair.base == coin], self.savings.of(coin)

    def amounts(self, coin: str) -> tuple[list[tuple[int, Decimal]], Decimal | None]:
        own, savings = self.of(coin)
        return [(trade.id, trade.quantity) for trade in own], savings


class CoinCounter:
    """Counts coins, and corrects trades and savings. A shortage is believed only when two reads agree on it."""

    def __init__(self, context: ServiceContext) -> None:
        self._context = context
        self._db = context.db
        # For each account: the shortage of each coin, and since when it has been seen, by `time.monotonic()`.
        self._shortages: dict[int, dict[str, tuple[Decimal, float]]] = {}
        self._counted_at: dict[int, float] = {}

    async def count_if_due(self, account_conn: AccountConnection) -> bool:
        """Count all coins, if anything depends on it. Return whether a shortage awaits another read.

        Call it after catching up on the account's fills.
        """
        account_id, timings = account_conn.account_id, self._context.timings
        records = await self._db.read(_records, account_id)
        age = time.monotonic() - self._counted_at.setdefault(account_id, time.monotonic())
        busy = {order.pair.base for order in records.in_flight}
        if (
            any(trade.unknown_fee_on and trade.costed and trade.pair.base not in busy for trade in records.trades)
            or self._shortages.get(account_id)
            or not records.savings.is_complete
        ):
            is_due = True
        elif any(trade.tag for trade in records.trades):
            is_due = age >= timings.sweep_seconds
        else:
            is_due = age >= timings.funds_seconds and await self._db.read(orders.any_in, account_id, MarketKind.SPOT)
        if is_due:
            await self.count(account_conn, is_caught_up=True)
        return bool(self._shortages.get(account_id))

    async def count_for_exit(
        self, account_conn: AccountConnection, coin: str, *, is_caught_up: bool
    ) -> CoinCount | None:
        """Count a coin that is about to be sold. Return None if its trades changed during every read."""
        for _ in range(_MAX_READS):
            if count := (await self.count(account_conn, is_caught_up=is_caught_up, to_sell=coin)).get(coin):
                return count
        return None

    async def count(
        self, account_conn: AccountConnection, *, is_caught_up: bool, to_sell: str | None = None
    ) -> dict[str, CoinCount]:
        """Read the balances and correct the records. Return the count of each coin that held still meanwhile."""
        account_id = account_conn.account_id
        before = await self._db.read(_records, account_id)
        balances = {each.asset: each for each in await account_conn.session.balances()}
        if to_sell is None:
            self._counted_at[account_id] = time.monotonic()
        after = await self._db.read(_records, account_id)
        if to_sell and after.amounts(to_sell) == before.amounts(to_sell):
            own, savings = after.of(to_sell)
            balance = balances.get(to_sell, Balance(to_sell, ZERO, ZERO))
            # The usual case needs no write, which an exit would have to wait for.
            if missing_coins(own, savings, balance.total) <= 0 and not any(trade.unknown_fee_on for trade in own):
                return {to_sell: CoinCount(balance, own, ZERO, savings)}
        return await self._db.write(self._correct, account_conn, before, balances, is_caught_up, to_sell)

    def _correct(
        self,
        connection: Connection,
        account_conn: AccountConnection,
        before: _Records,
        balances: Mapping[str, Balance],
        is_caught_up: bool,
        to_sell: str | None,
    ) -> dict[str, CoinCount]:
        book, records = (
            TradeBook.of(connection, self._context, account_conn),
            _records(connection, account_conn.account_id),
        )
        known = balances.keys() | records.savings.coins.keys() | {trade.pair.base for trade in records.trades}
        saved: dict[str, Decimal | None] = {}
        counts, estimated = {}, set(records.savings.estimated)
        for coin in {to_sell} if to_sell else known | {order.pair.base for order in records.in_flight}:
            own, saved[coin] = records.of(coin)
            in_flight = [order for order in records.in_flight + before.in_flight if order.pair.base == coin]
            if records.amounts(coin) != before.amounts(coin) or (in_flight and not to_sell):
                continue
            balance = balances.get(coin, Balance(coin, ZERO, ZERO))
            missing = missing_coins(own, saved[coin], balance.total)
            # A shortage that is large for a fee may be a sale that is not reported yet, so the fee waits with it.
            is_fee = missing <= bought_with_unknown_fee(own) * _USUAL_FEE_RATE
            is_believed = not in_flight and self._is_believed(
                book, coin, ZERO if is_fee else missing, own, balances, is_caught_up
            )
            if is_believed or in_flight:
                rate = unreported_fee_rate(own, None if coin in estimated else saved[coin], balance.total)
                has_fee = any(trade.unknown_fee_on for trade in own)
                own = [_after_fee(book, trade, rate) for trade in own]
                if has_fee and missing_coins(own, saved[coin], balance.total):
                    estimated.add(coin)
            if is_believed:
                estimated.discard(coin)
                own = _shrink_to(book, own, balance.total)
                saved[coin] = balance.total - total_quantity(own)
            # Another trade's sale may already have left the balance.
            selling = {order.id: order.remaining for order in in_flight if order.side is Side.SELL}
            missing = missing_coins(own, saved[coin], balance.total) - sum(selling.values(), ZERO)
            counts[coin] = CoinCount(balance, own, max(ZERO, missing), saved[coin])
        savings = records.savings
        for coin, quantity in saved.items():
            savings = savings.counted(coin, quantity, book.now, bought_with_unknown_fee(records.of(coin)[0]))
        savings = replace(
            savings, is_complete=savings.is_complete or to_sell is None, estimated=tuple(sorted(estimated))
        )
        if savings != records.savings:
            trades.set_savings(connection, book.account_id, savings)
        return counts

    def _is_believed(
        self,
        book: TradeBook,
        coin: str,
        missing: Decimal,
        own: list[Trade],
        balances: Mapping[str, Balance],
        is_caught_up: bool,
    ) -> bool:
        """Return whether to take a coin's balance as true, though it may be less than our records."""
        shortages, timings = self._shortages.setdefault(book.account_id, {}), self._context.timings
        total = balances[coin].total if coin in balances else ZERO
        # Where no trade holds the coin, nothing is lost by believing one read.
        if missing <= total * _ROUNDING or (not own and balances and is_caught_up):
            shortages.pop(coin, None)
            return True
        if coin not in shortages or shortages[coin][0] != missing:
            shortages[coin] = (missing, time.monotonic())
        # A balance can lag behind a buy, or come back empty for a while, and that must not end a trade's stops.
        since = book.now - timedelta(seconds=timings.sweep_seconds)
        has_traded = any(
            pair.base == coin for pair in fills.markets_since(book.connection, book.account_id, MarketKind.SPOT, since)
        )
        is_doubtful = not balances or (has_traded and total < total_quantity(own))
        lasted = time.monotonic() - shortages[coin][1]
        if not is_caught_up or lasted < (timings.sweep_seconds if is_doubtful else timings.explain_seconds):
            return False
        del shortages[coin]
        return True


def _records(connection: Connection, account_id: int) -> _Records:
    live = orders.in_states(connection, LIVE, [account_id])
    return _Records(
        trades=trades.open_on(connection, account_id, MarketKind.SPOT),
        savings=trades.savings_of(connection, account_id),
        in_flight=[
            order
            for order in live
            if order.pair.kind is MarketKind.SPOT and (order.is_due or order.state is OrderStatus.SENDING)
        ],
    )


def _after_fee(book: TradeBook, trade: Trade, rate: Decimal) -> Trade:
    if not trade.unknown_fee_on:
        return trade
    fee = round_down(trade.unknown_fee_on * rate, FEE_STEP)
    trade = replace(trade, inferred_fees=trade.inferred_fees + fee)
    return book.save(pay_coin_fee(book, trade, fee, trade.unknown_fee_on, book.now))


def _shrink_to(book: TradeBook, own: list[Trade], balance: Decimal) -> list[Trade]:
    """Write off what the balance no longer covers, and return the trades that are still open."""
    kept = {trade.id: trade for trade in own}
    for trade, gone in share_out(max(ZERO, total_quantity(own) - balance), in_shrink_order(own)):
        if gone == trade.quantity and (trade.goal or emulated_stops.of_trade(book.connection, trade)):
            book.notify(StopsRemoved(book.label, trade.ref, was_sold=False))
        kept[trade.id] = book.write_off(trade, gone, None) if gone > balance * _ROUNDING else _trim(book, trade, gone)
    return [trade for trade in kept.values() if trade.quantity]


def _trim(book: TradeBook, trade: Trade, rounding: Decimal) -> Trade:
    return book.save(replace(trade, quantity=trade.quantity - rounding, costed=max(ZERO, trade.costed - rounding)))
