"""Reads a user's own price levels in a market, to draw on its chart."""

from dataclasses import dataclass
from decimal import Decimal
from typing import Literal

from sqlalchemy import Connection

from botsvc.domain.accounts import AccountLabel, User
from botsvc.domain.intents import ExitType
from botsvc.domain.markets import MarketKind, Pair
from botsvc.domain.orders import RESTING, OrderPurpose
from botsvc.services.base.context import ServiceContext
from botsvc.storage.repositories import accounts, emulated_stops, orders, positions, trades

LevelKind = Literal["entry", "stop_loss", "take_profit", "liquidation", "order"]

_EXIT_KINDS: dict[ExitType, LevelKind] = {ExitType.STOP_LOSS: "stop_loss", ExitType.TAKE_PROFIT: "take_profit"}


@dataclass(frozen=True)
class ChartLevel:
    """A price to draw as a line on a chart, and the account that it belongs to."""

    account: AccountLabel
    is_paper: bool
    kind: LevelKind
    price: Decimal


def read_chart_levels(connection: Connection, context: ServiceContext, user: User, pair: Pair) -> list[ChartLevel]:
    """Return the user's entry, stop, liquidation and resting order prices in a market, from stored data alone."""
    levels = []
    for account in accounts.of_user(connection, user.id):
        prices: list[tuple[LevelKind, Decimal | None]] = []
        for position in (stored.position for stored in positions.open_on(connection, [account.id])):
            if position.ref.pair == pair:
                prices += [("entry", position.entry), ("liquidation", position.liquidation_price)]
                prices += [(_EXIT_KINDS[exit_], price) for exit_, price in position.bracket.items()]
        if pair.kind is MarketKind.SPOT:
            prices += [("entry", trade.entry) for trade in trades.open_on(connection, account.id) if trade.pair == pair]
        stops = emulated_stops.of_accounts(connection, [account.id])
        prices += [(_EXIT_KINDS[stop.exit], stop.price) for stop in stops if stop.position.pair == pair]
        prices += [
            ("order", order.trigger or order.price)
            for order in orders.in_states(connection, RESTING, [account.id])
            if order.pair == pair and order.role in (OrderPurpose.TRADE, OrderPurpose.CLOSE)
        ]
        label, is_paper = context.label(account), context.exchanges[account.exchange].profile.is_paper
        levels += [ChartLevel(label, is_paper, kind, price) for kind, price in dict.fromkeys(prices) if price]
    return levels
