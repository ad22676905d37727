"""Trades, which replace spot holdings, lots and the hooks that a position was handed to.

Every open position and holding becomes trades with the same owners, and keeps its stops. No exit goal is set.
"""

import json
from collections import defaultdict
from collections.abc import Iterator
from decimal import Decimal
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

_ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
_NO_RESULT = '{"gain":"0","fees":"0","funding":"0","uncosted":"0","unknown_fees":0}'
# An order could be retried for a minute or more after it was stored, and then take a minute to arrive.
_ARRIVAL_MILLIS = 300_000
_SUFFIXES = {"perpetual": ".P", "margin": " margin"}

# The account's id, the kind of market, the base and the quote.
_Market = tuple[int, str, str, str]
_Row = dict[str, Any]


def upgrade() -> None:
    stops, last_stop_id = _rows("select * from held_stops order by id"), _last_id("held_stops")
    lots: dict[_Market, list[_Row]] = defaultdict(list)
    for row in _rows("select * from lots"):
        lots[row["account_id"], row["market_kind"], row["base"], row["quote"]] = json.loads(row["lots"])
    holdings = [(row["account_id"], json.loads(row["stake"])) for row in _rows("select * from stakes order by key")]
    trades = [*_spot_trades(holdings, lots), *_position_trades(lots), *_remaining_trades(lots)]

    for table in ("held_stops", "stakes", "lots"):
        op.drop_table(table)
    op.drop_column("positions", "handed_to")
    _create_tables()
    op.add_column("orders", sa.Column("trade_id", _ID, nullable=True))
    op.add_column("orders", sa.Column("arrives_by", sa.BigInteger(), nullable=True))
    op.execute(f"update orders set arrives_by = created_at + {_ARRIVAL_MILLIS} where state = 'unknown'")

    for trade in trades:
        position_id = trade.pop("position_id")
        trade |= {"id": _insert("trades", trade), "position_id": position_id}
    _keep_stops(stops, last_stop_id, trades)
    _keep_savings(holdings, trades)
    _update_jobs()


def _spot_trades(holdings: list[tuple[int, _Row]], lots: dict[_Market, list[_Row]]) -> Iterator[_Row]:
    """Yield a trade for each holding. Its cost comes out of its owner's lot, which has the average price."""
    for account_id, holding in holdings:
        market, owner = _market(account_id, holding["pair"]), holding["owner"]
        quantity = Decimal(holding.get("counted", 0)) + Decimal(holding["bought"]) - Decimal(holding["sold"])
        lot = next((each for each in lots[market] if each["owner"] == owner.partition("hook ")[2]), None)
        if lot:
            lot["quantity"] = Decimal(lot["quantity"]) - quantity
        if quantity > 0:
            trade = _trade(market, "buy", owner, owner, quantity, lot["price"] if lot else holding["entry"])
            yield trade | ({} if holding["coins_before"] is None else {"unknown_fee_on": holding["bought"]})


def _position_trades(lots: dict[_Market, list[_Row]]) -> Iterator[_Row]:
    """Yield the trades of each stored position: one for each of its lots, if they add up to it, or else one."""
    for row in _rows("select * from positions where gone_at is null order by id"):
        position = json.loads(row["position"])
        ref, quantity = position["ref"], Decimal(position["quantity"])
        market, side, tag = _market(row["account_id"], ref["pair"]), ref["side"], ref["tag"]
        own = [each for each in lots[market] if each["side"] == side and each.get("margin", "") in ("", tag)]
        lots[market] = [each for each in lots[market] if each not in own]
        latest = _latest_entry(market, side)
        if row["handed_to"] or sum(Decimal(each["quantity"]) for each in own) != quantity:
            hook = row["handed_to"].split()[-1] if row["handed_to"] else (latest.get("hook_name") or "").lower()
            own = [{"owner": hook, "quantity": quantity, "price": position["entry"]}]
        by_hand = "chat" if latest.get("origin") == "chat" else "outside"
        for lot in own:
            owner = f"hook {lot['owner']}" if lot["owner"] else by_hand
            yield _trade(market, side, tag, owner, Decimal(lot["quantity"]), lot["price"]) | {"position_id": row["id"]}


def _remaining_trades(lots: dict[_Market, list[_Row]]) -> Iterator[_Row]:
    """Yield a trade for each lot that is left: spot coins that nothing sells by itself, or a position not read yet."""
    for market, market_lots in lots.items():
        for lot in market_lots:
            if (quantity := Decimal(lot["quantity"])) > 0:
                owner = f"hook {lot['owner']}" if lot["owner"] else "outside"
                yield _trade(market, lot["side"], lot.get("margin", ""), owner, quantity, lot["price"])


def _latest_entry(market: _Market, side: str) -> _Row:
    found = _rows(
        "select hook_name, origin from orders where account_id = :account_id and market_kind = :kind and base = :base"
        " and quote = :quote and side = :side and role = 'trade' and filled != '0' order by created_at desc limit 1",
        **dict(zip(("account_id", "kind", "base", "quote"), market, strict=True)),
        side=side,
    )
    return found[0] if found else {}


def _trade(market: _Market, side: str, tag: str, owner: str, quantity: Decimal, entry: str) -> _Row:
    amount = format(quantity.normalize(), "f")
    return dict(zip(("account_id", "market_kind", "base", "quote"), market, strict=True)) | {
        "side": side,
        "tag": tag,
        "owner": owner,
        "quantity": amount,
        "costed": amount if Decimal(entry) else "0",
        "entry": entry,
        "unknown_fee_on": "0",
        "coin_fees": "0",
        "result": _NO_RESULT,
        # The real time is not known. It must not be later than a fill that closes the trade and is yet to be reported.
        "opened_at": _rows("select linked_at from accounts where id = :id", id=market[0])[0]["linked_at"],
        "position_id": None,
    }


def _keep_stops(stops: list[_Row], last_id: int, trades: list[_Row]) -> None:
    """Give each stop to every trade of the position that it covered. The first keeps the id that buttons refer to."""
    copies = []
    for stop in stops:
        ref = json.loads(stop["position"])
        covered = [
            trade
            for trade in trades
            if (trade["account_id"], trade["market_kind"], trade["base"], trade["quote"])
            == _market(stop["account_id"], ref["pair"])
            if trade["side"] == ref["side"] and stop["position_id"] in (None, trade["position_id"])
            if trade["tag"] == ref["tag"] or (not trade["tag"] and trade["market_kind"] != "spot")
        ]
        for number, trade in enumerate(covered):
            op.get_bind().execute(
                sa.text("update trades set tag = :tag where id = :id"), {"tag": ref["tag"], "id": trade["id"]}
            )
            row = {name: stop[name] for name in ("account_id", "exit", "price", "trail", "set_at")} | {
                "trade_id": trade["id"]
            }
            if number:
                copies.append(row)
            else:
                _insert("held_stops", row | {"id": stop["id"]})
    _set_last_id("held_stops", max([last_id, *(stop["id"] for stop in stops)]))
    for row in copies:
        _insert("held_stops", row)


def _keep_savings(holdings: list[tuple[int, _Row]], trades: list[_Row]) -> None:
    """Keep the balances from which holdings were measured, since they show the fees that were taken from the coins."""
    coins: dict[int, dict[str, str]] = defaultdict(dict)
    for account_id, holding in holdings:
        coin = holding["pair"]["base"]
        in_trades = [
            each
            for each in trades
            if (each["account_id"], each["market_kind"], each["base"]) == (account_id, "spot", coin)
        ]
        # With several trades in a coin, the balance before one of them includes an unknown part of the others.
        if holding["coins_before"] is not None and len(in_trades) == 1:
            coins[account_id][coin] = holding["coins_before"]
    for account_id, known in coins.items():
        savings = json.dumps({"coins": known, "is_complete": False})
        op.get_bind().execute(
            sa.text("insert into savings values (:id, :savings)"), {"id": account_id, "savings": savings}
        )


def _update_jobs() -> None:
    """Drop the recounts of holdings, which polls now do, and queue each market's kinds apart."""
    for table in ("jobs", "tickets"):
        op.execute(f"delete from {table} where kind = 'Recounting'")
    for job in _rows("select id, market, payload from jobs where state = 'queued'"):
        for kind, suffix in _SUFFIXES.items():
            if f'"kind":"{kind}"' in job["payload"]:
                values = {"id": job["id"], "market": job["market"] + suffix}
                op.get_bind().execute(sa.text("update jobs set market = :market where id = :id"), values)


def _create_tables() -> None:
    def account_id(table: str) -> list[Any]:
        key = sa.ForeignKeyConstraint(["account_id"], ["accounts.id"], name=op.f(f"fk_{table}_account_id"))
        return [sa.Column("account_id", _ID, autoincrement=False, nullable=False), key]

    def reference(table: str, column: str, target: str, nullable: bool = False) -> list[Any]:
        key = sa.ForeignKeyConstraint([column], [f"{target}.id"], name=op.f(f"fk_{table}_{column}"))
        return [sa.Column(column, _ID, nullable=nullable), key]

    def texts(*names: str, nullable: bool = False) -> list[Any]:
        return [sa.Column(name, sa.Text(), nullable=nullable) for name in names]

    def create(table: str, *parts: Any) -> None:
        key = sa.PrimaryKeyConstraint("id", name=op.f(f"pk_{table}"))
        op.create_table(
            table, sa.Column("id", _ID, nullable=False), *account_id(table), *parts, key, sqlite_autoincrement=True
        )

    create(
        "trades",
        *texts("market_kind", "base", "quote", "side", "tag", "owner"),
        *texts("quantity", "costed", "entry", "unknown_fee_on", "coin_fees", "result"),
        *texts("spread", "goal", nullable=True),
        sa.Column("opened_at", sa.BigInteger(), nullable=False),
        sa.Column("closed_at", sa.BigInteger(), nullable=True),
    )
    op.create_index(op.f("ix_trades_account_id_closed_at"), "trades", ["account_id", "closed_at"])
    create(
        "trade_fills",
        *reference("trade_fills", "order_id", "orders"),
        *reference("trade_fills", "fill_id", "fills"),
        *reference("trade_fills", "trade_id", "trades", nullable=True),
        *texts("quantity"),
        sa.Column("opens", sa.Boolean(), nullable=False),
    )
    op.create_index(op.f("ix_trade_fills_order_id"), "trade_fills", ["order_id"])
    create(
        "held_stops",
        *reference("held_stops", "trade_id", "trades"),
        *texts("exit", "price"),
        *texts("trail", "quantity", nullable=True),
        sa.Column("set_at", sa.BigInteger(), nullable=False),
    )
    op.create_index(op.f("ix_held_stops_account_id"), "held_stops", ["account_id"])
    key = sa.PrimaryKeyConstraint("account_id", name=op.f("pk_savings"))
    op.create_table("savings", *account_id("savings"), *texts("savings"), key)


def _market(account_id: int, pair: _Row) -> _Market:
    return account_id, pair["kind"], pair["base"], pair["quote"]


def _rows(query: str, **values: Any) -> list[_Row]:
    return [dict(row) for row in op.get_bind().execute(sa.text(query), values).mappings()]


def _insert(table: str, row: _Row) -> int:
    names, values = ", ".join(row), ", ".join(f":{name}" for name in row)
    return int(
        op.get_bind()
        .execute(sa.text(f"insert into {table} ({names}) values ({values}) returning id"), row)
        .scalar_one()
    )


def _last_id(table: str) -> int:
    if op.get_bind().dialect.name == "postgresql":
        query = "select pg_sequence_last_value(pg_get_serial_sequence(:name, 'id')) as last"
    else:
        query = "select seq as last from sqlite_sequence where name = :name"
    return next((int(row["last"] or 0) for row in _rows(query, name=table)), 0)


def _set_last_id(table: str, last: int) -> None:
    connection, values = op.get_bind(), {"name": table, "last": last}
    if connection.dialect.name == "postgresql":
        connection.execute(sa.text("select setval(pg_get_serial_sequence(:name, 'id'), :last + 1, false)"), values)
    else:
        connection.execute(sa.text("delete from sqlite_sequence where name = :name"), values)
        connection.execute(sa.text("insert into sqlite_sequence values (:name, :last)"), values)
