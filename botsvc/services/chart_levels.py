"""A user's own prices in a market, for drawing on its chart. They come from what is stored."""

from dataclasses import dataclass
from decimal import Decimal
from typing import Literal

from sqlalchemy import Connection

from botsvc.domain.intents import Exit
from botsvc.domain.markets import MarketKind, Pair
from botsvc.domain.orders import RESTING, Role
from botsvc.domain.people import AccountLabel, User
from botsvc.services.core import Core
from botsvc.storage import accounts, held_stops, orders, positions, results

Kind = Literal["entry", "stop_loss", "take_profit", "liquidation", "order"]

_EXITS: dict[Exit, Kind] = {Exit.STOP_LOSS: "stop_loss", Exit.TAKE_PROFIT: "take_profit"}


@dataclass(frozen=True)
class OwnPrice:
    account: AccountLabel
    is_paper: bool
    kind: Kind
    price: Decimal


def own_prices(connection: Connection, core: Core, user: User, pair: Pair) -> list[OwnPrice]:
    found = []
    for account in accounts.of_user(connection, user.id):
        prices: list[tuple[Kind, Decimal | None]] = []
        for position in (seen.position for seen in positions.open_on(connection, [account.id])):
            if position.ref.pair == pair:
                prices += [("entry", position.entry), ("liquidation", position.liquidation_price)]
                prices += [(_EXITS[exit_], price) for exit_, price in position.bracket.items()]
        if pair.kind is MarketKind.SPOT:
            prices += [("entry", lot.price) for lot in results.lots_of(connection, account.id, pair)]
        stops = held_stops.on(connection, [account.id])
        prices += [(_EXITS[stop.exit], stop.price) for stop in stops if stop.position.pair == pair]
        prices += [
            ("order", order.trigger or order.price)
            for order in orders.in_states(connection, RESTING, [account.id])
            if order.pair == pair and order.role in (Role.TRADE, Role.CLOSE)
        ]
        whose = core.label(account), core.exchanges[account.exchange].profile.is_paper
        found += [OwnPrice(*whose, kind, price) for kind, price in dict.fromkeys(prices) if price]
    return found
