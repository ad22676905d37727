"""Trades, which replace spot holdings, lots and the hooks that a position was handed to.

Every open position and holding becomes trades with the same owners, and keeps its stops. No exit goal is set.

The trades start from the lots. Those are the sum of the fills that were recorded, so a fill that is reported after the
upgrade is counted once. Holdings and positions then say which of that quantity a hook or a stop may close.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, NamedTuple

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

_ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
_ZERO = Decimal(0)
# An order could be retried for a minute or more after it was stored, and then take a minute to arrive.
_ARRIVAL_MILLIS = 300_000
# A fill that is this much older than its account's newest will never get its price.
_PRICE_LAG_MILLIS = 3_600_000
_OPPOSITE = {"buy": "sell", "sell": "buy"}
_SUFFIXES = {"spot": "", "perpetual": ".P", "margin": " margin"}
# Where each kind of job names its market. The other kinds move funds.
_MARKET_PATHS = {
    "Signalled": ("signal", "market"),
    "ConfirmedOrder": ("plan", "pair"),
    "Amendment": ("order", "pair"),
    "Closing": ("position", "pair"),
    "MarginChange": ("position", "pair"),
    "Protecting": ("position", "pair"),
}
_ON_SIDE = (
    "account_id = :account_id and market_kind = :market_kind and base = :base and quote = :quote and side = :side"
)
_IS_LIVE = "state in ('sending', 'unknown', 'open', 'part_filled')"

_Row = dict[str, Any]


class _Side(NamedTuple):
    """One side of one market, on one account. The fields are named after their columns."""

    account_id: int
    market_kind: str
    base: str
    quote: str
    side: str

    @classmethod
    def of_row(cls, row: _Row) -> "_Side":
        return cls(*(row[name] for name in cls._fields))

    @classmethod
    def of_pair(cls, account_id: int, pair: _Row, side: str) -> "_Side":
        return cls(account_id, pair["kind"], pair["base"], pair["quote"], side)

    @property
    def is_spot(self) -> bool:
        return self.market_kind == "spot"

    @property
    def opposite(self) -> "_Side":
        return self._replace(side=_OPPOSITE[self.side])


@dataclass(eq=False)
class _Trade:
    """A row of `trades`, while it is being worked out."""

    where: _Side
    tag: str
    owner: str
    quantity: Decimal = _ZERO
    costed: Decimal = _ZERO
    entry: Decimal = _ZERO
    unknown_fee_on: Decimal = _ZERO
    coin_fees: Decimal = _ZERO
    inferred_fees: Decimal = _ZERO
    # Its rows of `trade_fills`: its shares of the fills that still await their price.
    shares: list[_Row] = field(default_factory=list)
    id: int = 0

    def add(self, quantity: Decimal, price: Decimal) -> None:
        """Add a quantity, and average its price into the entry unless that is zero, which means unknown."""
        self.quantity += quantity
        if quantity and price:
            self.entry = (self.costed * self.entry + quantity * price) / (self.costed + quantity)
            self.costed += quantity

    def take(self, most: Decimal) -> Decimal:
        """Remove up to `most` of the quantity that has a cost, and return how much that was."""
        taken = max(_ZERO, min(most, self.quantity, self.costed))
        self.quantity, self.costed = self.quantity - taken, self.costed - taken
        return taken


class _Trades:
    """The trades that are being worked out. An owner has one for each tag on a side of a market."""

    def __init__(self) -> None:
        self._sides: dict[_Side, dict[tuple[str, str], _Trade]] = {}

    def __iter__(self) -> Iterator[_Trade]:
        return iter([trade for side in self._sides.values() for trade in side.values()])

    def get(self, where: _Side, tag: str, owner: str) -> _Trade:
        """Return a trade, which is empty if it is new."""
        return self._sides.setdefault(where, {}).setdefault((tag, owner), _Trade(where, tag, owner))

    def open_on(self, where: _Side, *tags: str) -> list[_Trade]:
        """Return the trades on a side that have a quantity: all of them, or those with one of the tags."""
        found = self._sides.get(where, {}).values()
        return [trade for trade in found if trade.quantity and (not tags or trade.tag in tags)]

    def move(self, trade: _Trade, tag: str, owner: str) -> None:
        """Give a trade another tag or owner, by merging it into the trade that has those."""
        target = self.get(trade.where, tag, owner)
        if target is not trade:
            target.add(trade.costed, trade.entry)
            target.quantity += trade.quantity - trade.costed
            target.shares += trade.shares
            del self._sides[trade.where][trade.tag, trade.owner]


def upgrade() -> None:
    stops, last_stop_id = _rows("select * from held_stops order by id"), _last_id("held_stops")
    holdings = [json.loads(row["stake"]) | row for row in _rows("select * from stakes order by account_id, key")]
    positions = [
        json.loads(row["position"]) | row for row in _rows("select * from positions where gone_at is null order by id")
    ]
    trades = _trades_from_lots()
    _add_unpriced_fills(trades, positions)
    _claim_holdings(trades, holdings)
    _claim_positions(trades, positions)
    stops = _stops_in_force(trades, stops, positions)

    for table in ("held_stops", "stakes", "lots"):
        op.drop_table(table)
    op.drop_column("positions", "handed_to")
    _create_tables()
    op.add_column("orders", sa.Column("trade_id", _ID, nullable=True))
    op.add_column("orders", sa.Column("arrives_by", sa.BigInteger(), nullable=True))
    op.add_column("orders", sa.Column("fee_on", sa.Text(), nullable=True))

    for trade in trades:
        if trade.quantity or trade.shares:
            _store_trade(trade)
    _store_stops(trades, stops, last_stop_id)
    _store_savings(trades, holdings)
    _update_orders(trades)
    _update_jobs()


def _trades_from_lots() -> _Trades:
    trades = _Trades()
    for row in _rows("select * from lots order by account_id, market_kind, base, quote"):
        for lot in json.loads(row["lots"]):
            where = _Side.of_row(row | lot)
            owner = f"hook {lot['owner']}" if lot["owner"] else _owner_by_hand(where)
            trades.get(where, lot.get("margin", ""), owner).add(Decimal(lot["quantity"]), Decimal(lot["price"]))
    return trades


def _add_unpriced_fills(trades: _Trades, positions: list[_Row]) -> None:
    """Apply the fills that await their price, which the lots lack, and keep each trade's share of them."""
    unpriced = _rows(
        "select orders.*, fills.id as fill_id, fills.quantity as fill_quantity, accounts.exchange from fills"
        " join orders on orders.id = fills.order_id join accounts on accounts.id = orders.account_id"
        " where fills.price is null and fills.filled_at >"
        " (select max(filled_at) from fills newer where newer.account_id = fills.account_id) - :lag order by fills.id",
        lag=_PRICE_LAG_MILLIS,
    )
    for fill in [each for each in unpriced if not _is_in_lots(trades, positions, each)]:
        where, left, owner = _Side.of_row(fill), Decimal(fill["fill_quantity"]), _owner_of(fill)
        share, tag = {"order_id": fill["id"], "fill_id": fill["fill_id"]}, _tag_of(fill)
        is_entry = _is_entry(fill)
        # On Cobidex, an entry against a position opens a second one.
        if not is_entry or (where.market_kind == "perpetual" and fill["exchange"] != "cobidex"):
            for trade in sorted(trades.open_on(where.opposite), key=lambda each: each.owner not in (owner, tag)):
                if part := min(left, trade.quantity):
                    trade.quantity, left = trade.quantity - part, left - part
                    trade.shares.append(share | {"quantity": _text(part), "opens": False})
        if is_entry and left:
            trade = trades.get(where, tag, owner)
            trade.quantity += left
            trade.shares.append(share | {"quantity": _text(left), "opens": True})


def _is_in_lots(trades: _Trades, positions: list[_Row], fill: _Row) -> bool:
    """Return whether the lots of a fill's market were since corrected from a position that includes the fill."""
    sides = (_Side.of_row(fill), _Side.of_row(fill).opposite)
    in_market = [each for each in positions if _side_of(each, each["ref"]) in sides]
    size = sum(Decimal(each["quantity"]) for each in in_market)
    is_read_since = any(each["steady_fill_id"] >= fill["fill_id"] for each in in_market)
    return is_read_since and size == sum(trade.quantity for side in sides for trade in trades.open_on(side))


def _claim_holdings(trades: _Trades, holdings: list[_Row]) -> None:
    """Make each spot holding a trade that is tagged with its owner. Its cost comes out of that owner's lot."""
    for holding in holdings:
        where, owner = _Side.of_pair(holding["account_id"], holding["pair"], "buy"), holding["owner"]
        trade, bought = trades.get(where, owner, owner), Decimal(holding["bought"])
        lot = trades.get(where, "", _owner_by_hand(where) if owner == "chat" else owner)
        # A holding is gross of the fees that came out of the coins since its last count.
        has_coin_fees = holding["coins_before"] is not None
        if has_coin_fees:
            reported = [(order, share) for order, share in _entries(trade, bought) if order["coin_fee"] is not None]
            trade.coin_fees = sum((Decimal(order["coin_fee"]) * share for order, share in reported), _ZERO)
            trade.unknown_fee_on = bought - sum(Decimal(order["filled"]) * share for order, share in reported)
        held = Decimal(holding.get("counted", 0)) + bought - Decimal(holding["sold"]) - trade.coin_fees
        priced = max(_ZERO, held - trade.quantity)
        trade.add(priced, lot.entry or Decimal(holding["entry"]))
        trade.quantity = max(_ZERO, held)
        # What a hook's lot has beyond its holding went on fees, where they come out of the coins.
        lot.take(lot.quantity if has_coin_fees and owner != "chat" else priced)
    # A hook had no claim on its other lots. Their coins may be gone, and must not be kept before those with stops.
    for trade in trades:
        if trade.where.is_spot and not trade.tag and trade.quantity:
            trades.move(trade, "", _owner_by_hand(trade.where))


def _claim_positions(trades: _Trades, positions: list[_Row]) -> None:
    """Tie trades to each open position, so that all of it has an owner.

    Trades that add up to more than their position are left so. Either the closing fill is yet to be reported, or the
    service writes the difference off, and tells the user.
    """
    for position in positions:
        where, tag = _side_of(position, position["ref"]), position["ref"]["tag"]
        size, entry = Decimal(position["quantity"]), Decimal(position["entry"])
        is_alone = [_side_of(each, each["ref"]) for each in positions].count(where) == 1
        missing = size - sum(trade.quantity for trade in trades.open_on(where, tag))
        for trade in trades.open_on(where, ""):
            if is_alone:
                trades.move(trade, tag, trade.owner)
            elif part := trade.take(missing):
                # One lot has averaged several positions, as with margin orders.
                trades.get(where, tag, trade.owner).add(part, entry)
                missing -= part
        missing = size - sum(trade.quantity for trade in trades.open_on(where, tag))
        for order in _orders(where, f"role = 'trade' and {_IS_LIVE}"):
            # An order that may have filled at any moment brings its own fill.
            if order["state"] in ("sending", "unknown") or order["style"] in ("market", "crossing"):
                missing -= Decimal(order["quantity"]) - Decimal(order["filled"])
        if missing > 0:
            latest = _orders(where, "role = 'trade' and filled != '0'", 1)
            owner = _owner_of(latest[0]) if latest and not trades.open_on(where, tag) else "outside"
            trades.get(where, tag, owner).add(missing, entry)
        if hooks := position["handed_to"].split():
            for trade in trades.open_on(where, tag):
                trades.move(trade, tag, f"hook {hooks[-1]}")


def _stops_in_force(trades: _Trades, stops: list[_Row], positions: list[_Row]) -> list[_Row]:
    """Return the stops whose position is not gone, each with the `where` and the `tag` of the trades that it covers."""
    open_ids, kept = {position["id"] for position in positions}, []
    for stop in stops:
        ref = json.loads(stop["position"])
        where = _side_of(stop, ref)
        if stop["position_id"] is None or stop["position_id"] in open_ids:
            kept.append(stop | {"where": where, "tag": ref["tag"]})
            # The position was never read, so nothing else has identified its trades.
            if not where.is_spot and not trades.open_on(where, ref["tag"]):
                for trade in trades.open_on(where, ""):
                    trades.move(trade, ref["tag"], trade.owner)
    return kept


def _store_trade(trade: _Trade) -> None:
    """Store a trade. Its result starts with the fees of the entries that it still holds."""
    fees, unknown_fees = _ZERO, 0
    for order, share in _entries(trade, trade.quantity + trade.coin_fees):
        fees += (Decimal(order["fee"] or 0) + Decimal(order["coin_fee"] or 0) * trade.entry) * share
        unknown_fees += order["fee"] is None and order["coin_fee"] is None and Decimal(order["priced"]) > 0
    result = {"gain": "0", "fees": _text(fees), "funding": "0", "uncosted": "0", "unknown_fees": unknown_fees}
    # The real time is not known. It must not be later than a fill that closes the trade and is yet to be reported.
    [account] = _rows("select linked_at from accounts where id = :id", id=trade.where.account_id)
    amounts = ("quantity", "costed", "entry", "unknown_fee_on", "coin_fees", "inferred_fees")
    row = trade.where._asdict() | {name: _text(getattr(trade, name)) for name in amounts}
    row |= {"tag": trade.tag, "owner": trade.owner, "result": json.dumps(result), "opened_at": account["linked_at"]}
    trade.id = _insert("trades", row | {"closed_at": None if trade.quantity else account["linked_at"]})
    for fill in trade.shares:
        _insert("trade_fills", fill | {"account_id": trade.where.account_id, "trade_id": trade.id})


def _store_stops(trades: _Trades, stops: list[_Row], last_id: int) -> None:
    """Give each stop to every trade of the position that it covered. The first keeps the id that buttons refer to."""
    copies = []
    for stop in stops:
        row = {name: stop[name] for name in ("account_id", "exit", "price", "trail", "set_at")}
        rows = [row | {"trade_id": trade.id} for trade in trades.open_on(stop["where"], stop["tag"])]
        if rows:
            _insert("held_stops", rows[0] | {"id": stop["id"]})
        copies += rows[1:]
    # An id is never used again, or an old button would remove a new stop.
    _set_last_id("held_stops", max([last_id, *(stop["id"] for stop in stops)]))
    for row in copies:
        _insert("held_stops", row)


def _store_savings(trades: _Trades, holdings: list[_Row]) -> None:
    """Keep the balances from which holdings were measured, since they show the fees that were taken from the coins.

    All other savings are unknown until the service first reads the account's balances.
    """
    by_coin: dict[tuple[int, str], list[_Row]] = {}
    for holding in (each for each in holdings if each["coins_before"] is not None):
        by_coin.setdefault((holding["account_id"], holding["pair"]["base"]), []).append(holding)
    coins: dict[int, dict[str, str]] = {}
    for (account_id, coin), held in by_coin.items():
        # Each balance includes the holdings that came before it, so the least is the one without any.
        saved = min(Decimal(each["coins_before"]) + Decimal(each.get("counted", 0)) for each in held)
        saved -= sum(Decimal(each.get("counted", 0)) for each in held)
        saved -= sum(each.quantity for each in trades if each.where[:3] == (account_id, "spot", coin) and not each.tag)
        if saved >= 0:
            coins.setdefault(account_id, {})[coin] = _text(saved)
    for account_id, known in coins.items():
        savings = json.dumps({"coins": known, "is_complete": False})
        _execute("insert into savings values (:id, :savings)", id=account_id, savings=savings)


def _update_orders(trades: _Trades) -> None:
    """Give unknown orders the time by which they must have arrived, and tie open exits to their trades."""
    _execute(f"update orders set arrives_by = created_at + {_ARRIVAL_MILLIS} where state = 'unknown'")
    for order in _rows(f"select * from orders where {_IS_LIVE}"):
        if (tag := _tag_of(order)) and not _is_entry(order):
            closed = trades.open_on(_Side.of_row(order).opposite, tag)
            for trade in sorted(closed, key=lambda each: each.owner != _owner_of(order))[:1]:
                _execute("update orders set trade_id = :trade_id where id = :id", trade_id=trade.id, id=order["id"])


def _update_jobs() -> None:
    """Drop the recounts of holdings, which polls now do, and queue each kind of a market apart."""
    for table in ("jobs", "tickets"):
        _execute(f"delete from {table} where kind = 'Recounting'")
    for job in _rows("select * from jobs where state = 'queued'"):
        payload, kind = json.loads(job["payload"]), "perpetual" if job["kind"] == "Transfer" else "spot"
        if path := _MARKET_PATHS.get(job["kind"]):
            kind = payload[path[0]][path[1]]["kind"]
        _execute(
            "update jobs set market = :market where id = :id", market=job["market"] + _SUFFIXES[kind], id=job["id"]
        )
        # A queued close is now carried out at market. One with a limit expires instead, and its user is told.
        if job["kind"] == "Closing" and payload.get("limit"):
            _execute("update jobs set expires_at = created_at where id = :id", id=job["id"])


def _entries(trade: _Trade, quantity: Decimal) -> Iterator[tuple[_Row, Decimal]]:
    """Yield the latest entries of a trade's owner that add up to a quantity, each with the share of it that counts."""
    is_entry = "filled != '0'" if trade.where.is_spot else "filled != '0' and role = 'trade'"
    for order in _orders(trade.where, is_entry):
        is_same_claim = not trade.where.is_spot or _tag_of(order) == trade.tag
        if quantity > 0 and _owner_of(order) == trade.owner and is_same_claim:
            yield order, min(quantity / Decimal(order["filled"]), Decimal(1))
            quantity -= Decimal(order["filled"])


def _owner_by_hand(where: _Side) -> str:
    """Return the owner of what no hook opened. A lot does not tell the chat from outside, but the latest entry does."""
    latest = _orders(where, "hook_name is null and role = 'trade' and filled != '0'", 1)
    return _owner_of(latest[0]) if latest else "outside"


def _owner_of(order: _Row) -> str:
    if order["hook_name"]:
        return f"hook {order['hook_name'].lower()}"
    return "outside" if order["origin"] == "elsewhere" else "chat"


def _tag_of(order: _Row) -> str:
    """Return the tag of the position or holding that an order is for, or an empty string if it names none."""
    aim = json.loads(order["aim"] or "null")
    return str(aim["tag"] or order["exchange_id"] or "") if aim else ""


def _is_entry(order: _Row) -> bool:
    return bool(order["side"] == "buy" if order["market_kind"] == "spot" else order["role"] == "trade")


def _side_of(row: _Row, ref: _Row) -> _Side:
    return _Side.of_pair(row["account_id"], ref["pair"], ref["side"])


def _orders(where: _Side, condition: str, most: int = 1000) -> list[_Row]:
    """Return the newest orders on one side of a market that meet a condition."""
    query = f"select * from orders where {_ON_SIDE} and {condition} order by created_at desc, id desc limit {most}"
    return _rows(query, **where._asdict())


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
        *texts("quantity", "costed", "entry", "unknown_fee_on", "coin_fees", "inferred_fees", "result"),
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
        sa.Column("entry", sa.Text(), nullable=True),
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


def _text(amount: Decimal) -> str:
    return format(amount.normalize(), "f")


def _execute(query: str, **values: Any) -> sa.CursorResult[Any]:
    return op.get_bind().execute(sa.text(query), values)


def _rows(query: str, **values: Any) -> list[_Row]:
    return [dict(row) for row in _execute(query, **values).mappings()]


def _insert(table: str, row: _Row) -> int:
    names, values = ", ".join(row), ", ".join(f":{name}" for name in row)
    return int(_execute(f"insert into {table} ({names}) values ({values}) returning id", **row).scalar_one())


def _last_id(table: str) -> int:
    if op.get_bind().dialect.name == "postgresql":
        query = "select pg_sequence_last_value(pg_get_serial_sequence(:name, 'id')) as last"
    else:
        query = "select seq as last from sqlite_sequence where name = :name"
    return next((int(row["last"] or 0) for row in _rows(query, name=table)), 0)


def _set_last_id(table: str, last: int) -> None:
    if op.get_bind().dialect.name == "postgresql":
        _execute("select setval(pg_get_serial_sequence(:name, 'id'), :last + 1, false)", name=table, last=last)
    else:
        _execute("delete from sqlite_sequence where name = :name", name=table)
        _execute("insert into sqlite_sequence values (:name, :last)", name=table, last=last)
