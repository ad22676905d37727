"""The upgrade to trades: an open position keeps its owner and its stops, and the upgrade itself trades nothing.

Each test writes rows as the release with migration 0002 did, on both databases.
"""

import json
import time
from contextlib import contextmanager
from decimal import Decimal

import pytest
from alembic import command
from sqlalchemy import MetaData, func, insert, select

from botsvc.config import Settings, load_settings
from botsvc.services.maintenance.backups import restore
from botsvc.storage.admin.bootstrap import alembic_config, migrated_engine, plain_engine
from botsvc.storage.repositories import db_metadata, emulated_stops, trades
from tests.databases import MASTER_KEY
from tests.e2e.test_upgrades import rows_0002
from tests.world import count_told, until

pytestmark = pytest.mark.parametrize("database_kind", ["sqlite", "postgres"])

SPOT = {"base": "BTC", "quote": "USDT", "kind": "spot"}
PERPETUAL, MARGIN = SPOT | {"kind": "perpetual"}, SPOT | {"kind": "margin"}
# What linking an account and making a hook store. These tables are the same in both schemas.
LINK_TABLES = ("facts", "users", "accounts", "cursors", "hooks", "hook_accounts")


def as_json(value):
    return json.dumps(value, separators=(",", ":"))


def ref(pair=PERPETUAL, tag="USDT"):
    return {"pair": pair, "side": "buy", "tag": tag}


def market_columns(pair):
    return {"account_id": 1, "market_kind": pair["kind"], "base": pair["base"], "quote": pair["quote"]}


def write_at_0002(settings, rows):
    with plain_engine(settings) as engine, engine.begin() as connection:
        command.upgrade(alembic_config(connection), "0002")
        (schema := MetaData()).reflect(connection)
        for table in schema.sorted_tables:
            for row in (row for name, row in rows if name == table.name):
                connection.execute(insert(table), row)
            if connection.dialect.name == "postgresql" and "id" in table.c and table.c.id.server_default is not None:
                sequence = func.pg_get_serial_sequence(table.name, "id")
                connection.execute(select(func.setval(sequence, func.max(table.c.id))))


class OldDatabase:
    """The rows of the earlier release, for account 1. Unless a test links one, that account cannot be reached."""

    def __init__(self, world):
        self.world = world
        world.configure(MASTER_KEY=MASTER_KEY)
        self.settings = load_settings(world.environment)
        self.now = int(time.time() * 1000)
        owner = rows_0002("users")[0]
        account = rows_0002("accounts")[1] | {"id": 1, "user_id": owner["id"]}
        self.rows = [("facts", rows_0002("facts")[0]), ("users", owner), ("accounts", account)]

    async def link(self, exchange, account):
        """Link a simulated account, with the hooks "trend" and "swing". Call it before adding rows."""
        await self.world.start()
        linked = await self.world.link(exchange, account=account)
        self.hooks = {name: await self.world.hook(name, "cap 100000") for name in ("trend", "swing")}
        await self.world.settle(linked)
        await self.world.stop()
        with plain_engine(self.settings) as engine, engine.connect() as connection:
            (schema := MetaData()).reflect(connection)
            self.rows = [
                (name, dict(row))
                for name in LINK_TABLES
                for row in connection.execute(select(schema.tables[name])).mappings()
            ]
        return linked

    def add(self, table, row):
        self.rows.append((table, row))

    def add_numbered(self, table, row, row_id=None):
        row_id = row_id or 1 + sum(name == table for name, _ in self.rows)
        self.add(table, row | {"id": row_id, "account_id": 1})
        return row_id

    def lots(self, pair, *lots, margin="USDT"):
        """Add a market's lots, each as (hook's name or "", quantity, price)."""
        margin = margin if pair["kind"] == "perpetual" else ""
        stored = [
            {"side": "buy", "owner": owner, "quantity": quantity, "price": price, "margin": margin}
            for owner, quantity, price in lots
        ]
        self.add("lots", market_columns(pair) | {"lots": as_json(stored)})

    def position(self, quantity, position_ref=None, exchange_id="p1", entry="60006", **columns):
        row, position_ref = rows_0002("positions")[0], position_ref or ref()
        changes = {"ref": position_ref, "quantity": quantity, "exchange_id": exchange_id, "entry": entry}
        row = row | {"position": as_json(json.loads(row["position"]) | changes), "steady_quantity": quantity}
        return self.add_numbered("positions", row | {"market_kind": position_ref["pair"]["kind"]} | columns)

    def holding(self, owner, bought, coins_before=None):
        amounts = {"bought": bought, "sold": "0", "entry": "60006", "coins_before": coins_before, "counted": "0"}
        stake = as_json({"pair": SPOT, "owner": owner} | amounts)
        self.add("stakes", {"account_id": 1, "key": f"BTC/USDT {owner}", "stake": stake})

    def stop(self, position_ref, price="58000", position_id=None, stop_id=None, **columns):
        row = {"position": as_json(position_ref), "position_id": position_id, "price": price, "set_at": self.now}
        return self.add_numbered("held_stops", rows_0002("held_stops")[0] | row | columns, stop_id)

    def order(self, pair, quantity, hook=None, tag=None, bracket=None, **columns):
        """Add a buy that filled at 60,006 with no fee, as changed by `columns`, and its fill."""
        aim = {"tag": tag, "bracket": bracket or {}, "trail": None, "before": "0", "entry": None, "attempt": 0}
        filled = columns.get("filled", quantity)
        priced = columns.get("priced", filled)
        row = rows_0002("orders")[0] | market_columns(pair)
        row |= {"job_id": None, "client_id": None, "exchange_id": None, "created_at": self.now, "reported_at": None}
        row |= {"hook_name": hook, "origin": "alert" if hook else "chat", "aim": tag and as_json(aim), "fee": "0"}
        row |= {"quantity": quantity, "filled": filled, "priced": priced, "priced_value": str(Decimal(priced) * 60006)}
        order_id = self.add_numbered("orders", row | columns)
        for part, price in ((Decimal(priced), "60006"), (Decimal(filled) - Decimal(priced), None)):
            if part:
                fill = {"order_id": order_id, "quantity": str(part), "price": price, "filled_at": self.now}
                self.add_numbered("fills", fill)
        return order_id

    def job(self, kind, payload=None, **changes):
        """Queue a job, which by default is the first of its kind in 0002.jsonl."""
        row = next(each for each in rows_0002("jobs") if each["kind"] == kind)
        row = row | {"state": "queued", "reason": None, "signal_id": None, "ticket_id": None, "place": None}
        row |= {"created_at": self.now, "expires_at": self.now + 300_000}
        return self.add_numbered("jobs", row | ({"payload": as_json(payload)} if payload else {}) | changes)

    def erase(self):
        if self.world.database.name == "sqlite":
            for path in self.world.folder.glob("botsvc.db*"):
                path.unlink()
        else:
            self.world.query("drop schema public cascade")
            self.world.query("create schema public")

    def upgrade(self):
        self.erase()
        write_at_0002(self.settings, self.rows)
        with migrated_engine(self.settings):
            assert self.world.query("select id from trades where goal is not null") == []

    async def start(self, linked):
        """Upgrade and start the service, and check that it then sends no order."""
        before = len(linked.orders), linked.sim.count("place"), linked.sim.count("perp_place")
        self.upgrade()
        await self.world.start()
        await self.world.settle(linked)
        assert (len(linked.orders), linked.sim.count("place"), linked.sim.count("perp_place")) == before

    @contextmanager
    def connection(self):
        with plain_engine(self.settings) as engine, engine.connect() as connection:
            yield connection

    @property
    def trades(self):
        with self.connection() as connection:
            return trades.open_on(connection, 1)

    @property
    def owned(self):
        """Each open trade, as its owner, its tag, its quantity and the prices of its stops."""
        with self.connection() as connection:
            return sorted(
                (each.owner, each.tag, str(each.quantity), [s.price for s in emulated_stops.of_trade(connection, each)])
                for each in trades.open_on(connection, 1)
            )


@pytest.fixture
def old(idle_world):
    return OldDatabase(idle_world)


async def with_long(old, exchange, quantity):
    """Link an account that has a long on the exchange. Return it, and the id of that position's stored row."""
    sim, account = old.world.exchanges[exchange], old.world.open_account(exchange)
    sim.perps.open_elsewhere(account, "BTCUSDT", "long", quantity)
    linked = await old.link(exchange, account)
    [(stored,)] = old.world.query("select position from positions")
    return linked, old.position(quantity, position=stored)


async def with_coins(old, exchange, coins):
    return await old.link(exchange, old.world.open_account(exchange, {"USDT": 10_000, "BTC": coins}))


def sold(linked):
    return sorted(order.filled for order in linked.orders if order.side == "sell")


async def test_position_that_was_handed_to_a_hook_is_that_hooks_to_close(old, user):
    linked, position_id = await with_long(old, "cobidex", "0.1")
    old.rows[-1][1]["handed_to"] = "swing trend"
    old.lots(PERPETUAL, ("", "0.06", "60000"), ("swing", "0.04", "60015"))
    old.stop(ref(), position_id=position_id)
    await old.start(linked)
    assert old.owned == [("hook trend", "USDT", "0.1", [58000])]
    assert old.trades[0].entry == 60006

    await old.world.fire(old.hooks["trend"], "close BTCUSDT.P")
    await user.expect("closed long 0.1 BTC")
    assert linked.sizes == []


async def test_two_owners_keep_their_parts_of_a_position_and_its_stop_still_closes_all(old, user):
    linked, position_id = await with_long(old, "cobidex", "0.1")
    old.lots(PERPETUAL, ("", "0.05", "60000"), ("trend", "0.03", "60010"), ("swing", "0.02", "60015"))
    old.order(PERPETUAL, "0.05", tag="USDT")
    old.order(PERPETUAL, "0.03", "trend", "USDT")
    old.stop(ref(), position_id=position_id)
    await old.start(linked)
    assert old.owned == [
        ("chat", "USDT", "0.05", [58000]),
        ("hook swing", "USDT", "0.02", [58000]),
        ("hook trend", "USDT", "0.03", [58000]),
    ]

    await old.world.fire(old.hooks["trend"], "close BTCUSDT.P")
    await user.expect("closed long 0.03 BTC")
    assert linked.sizes == ["0.07"]
    linked.sim.set_price("BTCUSDT", 57900)
    await until(lambda: not linked.sizes, "the stop")


def test_one_owners_lots_with_and_without_a_margin_currency_are_one_trade(old):
    lot = {"side": "buy", "owner": "trend", "quantity": "0.05", "price": "60000"}
    lots = [lot | {"margin": ""}, lot | {"margin": "USDT", "price": "60012"}]
    old.add("lots", market_columns(PERPETUAL) | {"lots": as_json(lots)})
    old.stop(ref(), position_id=old.position("0.1"))
    old.upgrade()
    assert old.owned == [("hook trend", "USDT", "0.1", [58000])]
    assert old.trades[0].entry == 60006


def test_part_of_a_position_that_no_lot_covers_is_outside_and_keeps_the_stop(old):
    old.lots(PERPETUAL, ("trend", "0.06", "60006"))
    old.order(PERPETUAL, "0.06", "trend", "USDT")
    old.stop(ref(), position_id=old.position("0.1"))
    old.upgrade()
    assert old.owned == [("hook trend", "USDT", "0.06", [58000]), ("outside", "USDT", "0.04", [58000])]


def test_position_with_no_lots_belongs_to_whoever_entered_last(old):
    old.order(PERPETUAL, "0.1", "Trend", "USDT")
    old.stop(ref(), position_id=old.position("0.1"))
    old.upgrade()
    assert old.owned == [("hook trend", "USDT", "0.1", [58000])]


def test_fill_that_the_position_shows_and_no_report_has_yet_is_not_counted_twice(old):
    old.lots(PERPETUAL, ("trend", "0.06", "60006"))
    old.order(PERPETUAL, "0.04", "trend", "USDT", state="open", filled="0")
    old.position("0.1")
    old.upgrade()
    assert old.owned == [("hook trend", "USDT", "0.06", [])]


async def test_close_that_the_position_shows_and_no_report_has_yet_is_not_taken_twice(old, user):
    linked, position_id = await with_long(old, "coindcx", "0.1")
    linked.open_elsewhere("short", "0.04")
    stored = old.rows[-1][1]
    stored["position"] = as_json(json.loads(stored["position"]) | {"quantity": "0.06"})
    old.lots(PERPETUAL, ("trend", "0.1", "60006"))
    old.stop(ref(), position_id=position_id)
    await old.start(linked)
    assert old.owned == [("hook trend", "USDT", "0.06", [58000])]


async def test_lots_beyond_the_position_are_written_off_and_the_rest_keeps_its_stop(old, user):
    linked, position_id = await with_long(old, "cobidex", "0.1")
    old.lots(PERPETUAL, ("trend", "0.1", "60006"), ("", "0.05", "60006"))
    old.stop(ref(), position_id=position_id)
    await old.start(linked)
    await until(lambda: old.owned == [("hook trend", "USDT", "0.1", [58000])], "the write-off")
    assert linked.sizes == ["0.1"]


def test_margin_positions_that_share_a_lot_each_get_a_trade_at_their_own_entry(old):
    old.lots(MARGIN, ("", "0.03", "60000"))
    old.order(MARGIN, "0.03")
    old.position("0.01", ref(MARGIN, "m1"), entry="58000")
    old.position("0.02", ref(MARGIN, "m2"), entry="61000")
    old.upgrade()
    assert old.owned == [("chat", "m1", "0.01", []), ("chat", "m2", "0.02", [])]
    assert [trade.entry for trade in old.trades] == [58000, 61000]


async def test_position_marked_gone_is_reported_and_its_stop_is_not_for_the_next(old, user):
    linked = await old.link("cobidex", old.world.open_account("cobidex"))
    old.lots(PERPETUAL, ("trend", "0.1", "60006"))
    old.stop(ref(), position_id=old.position("0.1", gone_at=old.now))
    await old.start(linked)
    await user.expect("Position gone")
    assert old.owned == []

    linked.open_elsewhere()
    linked.sim.set_price("BTCUSDT", 57900)
    await old.world.settle(linked)
    assert linked.sizes == ["0.1"]


async def test_stop_of_a_position_that_was_never_read_still_fires(old, user):
    linked, _ = await with_long(old, "cobidex", "0.1")
    old.rows.pop()
    old.position("0.1", exchange_id="", gone_at=old.now)
    old.lots(PERPETUAL, ("trend", "0.1", "60006"), margin="")
    old.stop(ref())
    await old.start(linked)
    assert old.owned == [("hook trend", "USDT", "0.1", [58000])]
    linked.sim.set_price("BTCUSDT", 57900)
    await user.expect("Stop-loss hit: closed long 0.1 BTC")


async def test_stop_that_had_fired_waits_for_the_price_again(old, user):
    linked = await with_coins(old, "coindcx", "0.51")
    old.holding("chat", "0.01")
    old.lots(SPOT, ("", "0.01", "60006"))
    old.stop(ref(SPOT, "chat"), times_fired=3, fired_at=old.now)
    await old.start(linked)
    linked.sim.set_price("BTCUSDT", 57900)
    await user.expect("Stop-loss hit: sold 0.01 BTC")
    await old.world.settle(linked)
    assert sold(linked) == [Decimal("0.01")]


async def test_stop_whose_sale_is_on_the_book_does_not_sell_the_savings_too(old, user):
    account = old.world.open_account("coindcx")
    sale = old.world.exchanges["coindcx"].place_elsewhere(account, "BTCUSDT", "sell", "0.01", 61000)
    linked = await old.link("coindcx", account)
    old.holding("chat", "0.01")
    old.lots(SPOT, ("", "0.01", "60006"))
    old.stop(ref(SPOT, "chat"), times_fired=1, fired_at=old.now)
    columns = {"side": "sell", "style": "limit", "price": "61000", "state": "open", "role": "stop_loss"}
    old.order(SPOT, "0.01", tag="chat", filled="0", origin="guard", exchange_id=str(sale.id), **columns)
    await old.start(linked)
    assert old.world.query("select trade_id from orders") == [(old.trades[0].id,)]

    linked.sim.fill(sale)
    linked.sim.set_price("BTCUSDT", 57900)
    await user.expect("sold 0.01 BTC")
    await old.world.settle(linked)
    assert (sold(linked), old.owned) == ([Decimal("0.01")], [])


async def test_bitdax_holding_is_sold_net_of_the_fee_that_its_balance_shows(old, user):
    linked = await with_coins(old, "bitdax", "0.50999")
    old.holding("hook trend", "0.01", coins_before="0.5")
    old.lots(SPOT, ("trend", "0.01003", "60006"))
    old.order(SPOT, "0.01", "trend", "hook trend", fee=None)
    old.stop(ref(SPOT, "hook trend"))
    await old.start(linked)
    linked.sim.set_price("BTCUSDT", 57900)
    await user.expect("Stop-loss hit: sold 0.00999 BTC")
    assert sold(linked) == [Decimal("0.00999")]


async def test_two_bitdax_holdings_in_one_coin_share_the_fee_that_the_balance_shows(old, user):
    linked = await with_coins(old, "bitdax", "0.52997")
    old.holding("hook trend", "0.01", coins_before="0.5")
    old.holding("chat", "0.02", coins_before="0.50999")
    old.lots(SPOT, ("trend", "0.01", "60006"), ("", "0.02", "60006"))
    await old.start(linked)
    assert old.owned == [("chat", "chat", "0.01998", []), ("hook trend", "hook trend", "0.00999", [])]


def test_fee_in_coins_that_was_reported_is_not_taken_again(old):
    old.holding("hook trend", "0.01", coins_before="0.5")
    old.lots(SPOT, ("trend", "0.00998", "60006"))
    old.order(SPOT, "0.01", "trend", "hook trend", fee=None, coin_fee="0.00002")
    old.upgrade()
    [trade] = old.trades
    assert (trade.quantity, trade.costed, trade.unknown_fee_on) == (Decimal("0.00998"), Decimal("0.00998"), 0)
    assert trade.result.fees == Decimal("0.00002") * 60006


async def test_hook_and_chat_holdings_in_one_coin_each_sell_their_own(old, user):
    linked = await with_coins(old, "coindcx", "0.56")
    old.holding("hook trend", "0.01")
    old.holding("chat", "0.02")
    old.lots(SPOT, ("trend", "0.01", "59000"), ("", "0.05", "60006"))
    old.order(SPOT, "0.03")
    old.order(SPOT, "0.02", tag="chat", fee="1.20")
    old.stop(ref(SPOT, "hook trend"), "55000")
    old.stop(ref(SPOT, "chat"))
    await old.start(linked)
    assert old.owned == [
        ("chat", "", "0.03", []),
        ("chat", "chat", "0.02", [58000]),
        ("hook trend", "hook trend", "0.01", [55000]),
    ]

    linked.sim.set_price("BTCUSDT", 57900)
    await user.expect("Stop-loss hit: sold 0.02 BTC")
    await old.world.fire(old.hooks["trend"], "close BTCUSDT")
    await user.expect("sold 0.01 BTC")
    assert sold(linked) == [Decimal("0.01"), Decimal("0.02")]
    [(result,)] = old.world.query("select result from trades where tag = 'chat'")
    # The figure for the trade includes the fee of its entry, which was paid before the upgrade.
    assert Decimal(json.loads(result)["fees"]) > Decimal("2.3")


async def test_lot_whose_coins_are_gone_takes_nothing_from_a_holding_with_a_stop(old, user):
    linked = await with_coins(old, "coindcx", "0.01")
    old.holding("chat", "0.01")
    old.lots(SPOT, ("trend", "0.2", "50000"), ("", "0.01", "60006"))
    old.stop(ref(SPOT, "chat"))
    await old.start(linked)
    await until(lambda: old.owned == [("chat", "chat", "0.01", [58000])], "the count of the coins")


async def test_unknown_order_is_not_sent_again_and_is_found_not_placed(old, user):
    linked = await old.link("coindcx", old.world.open_account("coindcx"))
    columns = {"client_id": rows_0002("orders")[0]["client_id"], "created_at": old.now - 600_000}
    old.order(PERPETUAL, "0.01", "trend", "USDT", state="unknown", filled="0", **columns)
    await old.start(linked)
    await until(lambda: old.world.query("select state from orders") == [("not_placed",)], "the verdict")
    assert linked.perp_orders == []


async def test_unknown_spot_order_waits_for_its_user_since_no_balance_is_known_from_before_it(old, user):
    linked = await with_coins(old, "coindcx", "0.5")
    columns = {"client_id": rows_0002("orders")[0]["client_id"], "created_at": old.now - 600_000}
    old.order(SPOT, "0.01", "trend", "hook trend", state="unknown", filled="0", **columns)
    await old.start(linked)
    assert old.world.query("select state, arrives_by from orders") == [("unknown", old.now - 300_000)]


async def test_resting_entry_gets_its_stops_when_it_fills(old, user):
    account = old.world.open_account("coindcx")
    entry = old.world.exchanges["coindcx"].place_elsewhere(account, "BTCUSDT", "buy", "0.01", 59000)
    linked = await old.link("coindcx", account)
    columns = {"style": "limit", "price": "59000", "state": "open", "filled": "0", "exchange_id": str(entry.id)}
    old.order(SPOT, "0.01", "trend", "hook trend", {"stop_loss": "58000"}, **columns)
    await old.start(linked)
    assert old.owned == []

    linked.sim.fill(entry)
    await user.expect("bought 0.01 BTC")
    assert old.owned == [("hook trend", "hook trend", "0.01", [58000])]


async def test_fill_with_no_price_yet_is_covered_and_gets_its_cost_later(old, user):
    sim, account = old.world.exchanges["coindcx"], old.world.open_account("coindcx")
    entry = sim.place_elsewhere(account, "BTCUSDT", "buy", "0.03", 59000)
    sim.fill(entry, "0.01")
    linked = await old.link("coindcx", account)
    columns = {"style": "limit", "price": "59000", "state": "part_filled", "exchange_id": str(entry.id), "fee": None}
    old.order(SPOT, "0.03", "trend", "hook trend", filled="0.01", priced="0", **columns)
    old.holding("hook trend", "0.01")
    old.stop(ref(SPOT, "hook trend"))
    await old.start(linked)
    await until(lambda: old.trades[0].costed, "the price")
    assert [(trade.quantity, trade.costed, trade.entry) for trade in old.trades] == [(Decimal("0.01"),) * 2 + (59000,)]

    sim.fill(entry)
    await user.expect("bought 0.03 BTC")
    assert old.owned == [("hook trend", "hook trend", "0.03", [58000])]


def test_perpetual_fills_with_no_price_yet_count_in_the_quantity_and_not_in_the_cost(old):
    old.lots(PERPETUAL, ("trend", "0.1", "60006"))
    old.order(PERPETUAL, "0.03", "trend", "USDT", side="sell", role="close", priced="0")
    old.order(PERPETUAL, "0.05", "swing", "USDT", state="part_filled", style="limit", filled="0.02", priced="0")
    old.stop(ref())
    old.upgrade()
    assert old.owned == [("hook swing", "USDT", "0.02", [58000]), ("hook trend", "USDT", "0.07", [58000])]
    assert [trade.costed for trade in old.trades] == [Decimal("0.1"), 0]
    shares = old.world.query("select order_id, trade_id, quantity, opens from trade_fills order by order_id")
    assert shares == [(1, 1, "0.03", False), (2, 2, "0.02", True)]


def test_fill_that_never_got_a_price_is_not_added_to_lots_that_were_corrected_since(old):
    old.order(PERPETUAL, "0.1", "trend", "USDT", priced="0")
    old.lots(PERPETUAL, ("", "0.1", "60006"))
    old.position("0.1", steady_fill_id=1)
    old.upgrade()
    assert [trade.quantity for trade in old.trades] == [Decimal("0.1")]


def closing(position_ref, **changes):
    source = {"origin": "chat", "hook_name": None, "note": None}
    fields = {"percent": "100", "at_most": None, "role": "close", "source": source, "attempt": 0, "limit": None}
    return {"position": position_ref} | fields | changes


async def test_queued_close_is_carried_out_once(old, user):
    linked = await with_coins(old, "coindcx", "0.51")
    old.holding("hook trend", "0.01")
    old.lots(SPOT, ("trend", "0.01", "60006"))
    old.job("Closing", closing(ref(SPOT, "hook trend")), market="BTCUSDT")
    old.job("Recounting")
    old.upgrade()
    await old.world.start()
    await user.expect("sold 0.01 BTC")
    await old.world.settle(linked)
    assert sold(linked) == [Decimal("0.01")]


@pytest.mark.parametrize("why", ["expired", "at a limit"])
async def test_queued_close_that_cannot_be_carried_out_as_asked_is_told_and_leaves_the_stop(old, user, why):
    linked, position_id = await with_long(old, "cobidex", "0.1")
    old.lots(PERPETUAL, ("trend", "0.1", "60006"))
    old.stop(ref(), position_id=position_id)
    if why == "expired":
        old.job("Closing", closing(ref()), market="BTCUSDT", expires_at=old.now)
    else:
        old.job("Closing", closing(ref(), limit={"amount": "65000", "unit": None}), market="BTCUSDT")
    await old.start(linked)
    assert count_told(user, "could not be sent in time") == 1
    assert old.owned == [("hook trend", "USDT", "0.1", [58000])]


async def test_queued_stops_move_to_the_exchange(old, user):
    linked, _ = await with_long(old, "coindcx", "0.1")
    old.lots(PERPETUAL, ("trend", "0.06", "60006"), ("", "0.04", "60006"))
    old.stop(ref())
    old.job("Protecting", {"position": ref(), "bracket": {"stop_loss": "58000"}, "trail": None}, market="BTCUSDT")
    await old.start(linked)
    await user.expect("Set on CoinDCX", "58,000")
    assert [stops for *_, stops in old.owned] == [[], []]


async def test_queued_alert_closes_what_its_hook_held_before_the_upgrade(old, user):
    linked = await with_coins(old, "coindcx", "0.51")
    old.holding("hook trend", "0.01")
    old.lots(SPOT, ("trend", "0.01", "60006"))
    payload = json.loads(rows_0002("jobs")[0]["payload"])
    market = payload["signal"]["market"] | {"typed": "BTCUSDT", "letters": "BTCUSDT"}
    payload["signal"] |= {"action": "close", "market": market, "size": None, "levels": {}}
    old.job("Signalled", payload, market="BTCUSDT")
    old.upgrade()
    await old.world.start()
    await user.expect("sold 0.01 BTC", "hook trend")
    assert sold(linked) == [Decimal("0.01")]


def test_queued_jobs_wait_in_the_queue_of_their_own_kind_of_market(old):
    payload = json.loads(rows_0002("jobs")[0]["payload"])
    payload["rules"]["symbol_map"]["XBTUSD"]["kind"] = "perpetual"
    old.job("Signalled", payload)
    for kind in ("ConfirmedOrder", "Amendment", "Closing", "MarginChange", "Transfer", "NewLoan"):
        old.job(kind)
    old.job("Protecting", {"position": ref(MARGIN, "m1"), "bracket": {}, "trail": None}, market="BTCUSDT")
    old.upgrade()
    markets = [market for (market,) in old.world.query("select market from jobs order by id")]
    assert markets == ["ETHUSDT", "BTCUSDT", "BTCUSDT", "ETHUSDT.P", "ETHUSDT.P", "USDT.P", "BTC", "BTCUSDT margin"]


def test_stops_keep_the_ids_in_old_buttons_and_no_id_is_used_again(old):
    old.holding("chat", "0.01")
    old.lots(PERPETUAL, ("trend", "0.06", "60006"), ("", "0.04", "60006"))
    old.stop(ref(), position_id=old.position("0.1"), stop_id=3)
    old.stop(ref(SPOT, "chat"), "50000", stop_id=4)
    old.stop(ref(SPOT, "hook gone"), stop_id=9)
    old.erase()
    write_at_0002(old.settings, old.rows)
    old.world.query("delete from held_stops where id = 9")
    with migrated_engine(old.settings):
        stops = old.world.query("select id, price from held_stops order by id")
    assert stops == [(3, "58000"), (4, "50000"), (10, "58000")]


async def test_backup_of_the_earlier_release_is_restored_with_its_position_and_stop(old, user, tmp_path):
    linked, position_id = await with_long(old, "cobidex", "0.1")
    old.lots(PERPETUAL, ("trend", "0.1", "60006"))
    # A backup drops the spot holdings, and leaves their lots.
    old.lots(SPOT, ("trend", "0.01", "60006"))
    old.stop(ref(), position_id=position_id)
    old.add("facts", {"name": db_metadata.BACKED_UP_AT, "value": "2026-12-24T11:35:48+00:00"})
    write_at_0002(Settings(data_dir=tmp_path), old.rows)
    old.erase()
    restore(old.settings, tmp_path / "botsvc.db")
    assert old.owned == [("hook trend", "USDT", "0.1", [58000]), ("outside", "", "0.01", [])]

    await old.world.start()
    await old.world.settle(linked)
    assert linked.sizes == ["0.1"]
    linked.sim.set_price("BTCUSDT", 57900)
    await user.expect("Stop-loss hit: closed long 0.1 BTC")
