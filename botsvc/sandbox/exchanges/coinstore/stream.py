"""The protocol of Coinstore's stream, where public and private channels share a socket."""

import json
from decimal import Decimal

from botsvc.sandbox.exchanges.coinstore.channels import Channel, parse_channel
from botsvc.sandbox.exchanges.coinstore.gateway import CoinstoreGateway
from botsvc.sandbox.exchanges.coinstore.market_data import MarketData
from botsvc.sandbox.exchanges.coinstore.markets import LISTINGS
from botsvc.sandbox.exchanges.coinstore.replies import Rejected
from botsvc.sandbox.exchanges.coinstore.socket_server import SocketServer
from botsvc.sandbox.exchanges.coinstore.stream_connection import StreamConnection
from botsvc.sandbox.exchanges.coinstore.views import Views
from botsvc.sandbox.exchanges.model import SimAccount, SimOrder, SimTrade
from botsvc.sandbox.exchanges.wire import Json, whole_number

MAX_KLINES = 200
LOGIN_FAILED = 503


def _object(value: object) -> Json:
    return value if isinstance(value, dict) else {}


class Stream(SocketServer):
    """Handles stream commands, and pushes orders, balances and market data."""

    def __init__(self, gateway: CoinstoreGateway, views: Views, data: MarketData) -> None:
        super().__init__()
        # The number of login attempts, including failed ones.
        self.joins = 0
        self._gateway = gateway
        self._views = views
        self._data = data

    def publish(self, order: SimOrder, trade: SimTrade | None) -> None:
        for connection in self._subscribers(order.account, "order"):
            self._push(connection, "order", self._views.order_push(order, trade))
        self.publish_balances(order.account, [order.market.coin, order.market.quote] if trade else [order.paying_asset])

    def publish_balances(self, account: SimAccount, assets: list[str]) -> None:
        for connection in self._subscribers(account, "account"):
            for asset in assets:
                self._push(connection, "account", self._views.account_push(account, asset))

    def publish_price(self, symbol: str, mid: Decimal) -> None:
        for connection in self._connections:
            for channel in connection.channels:
                if not channel.private and channel.listing in (None, LISTINGS[symbol]):
                    self._push_public(connection, channel)

    def _subscribers(self, account: SimAccount, topic: str) -> list[StreamConnection]:
        return [connection for connection in self._connections_of(account) if Channel(topic) in connection.channels]

    def _refresh(self, connection: StreamConnection) -> None:
        for channel in connection.channels:
            if channel.topic in ("kline", "depth"):
                self._push_public(connection, channel)

    def _push_public(self, connection: StreamConnection, channel: Channel) -> None:
        listing, data = channel.listing, self._data
        if listing is None:
            fields: Json = {"data": [data.ticker(each) for each in LISTINGS.values()]}
        elif channel.topic == "ticker":
            fields = data.ticker(listing)
        elif channel.topic == "depth":
            fields = data.depth(listing, int(channel.option), with_direction=False)
        elif channel.topic == "kline":
            fields = data.latest_kline(listing, channel.option)
        else:
            fields = data.trades(listing, 1)[0]
        self._push(connection, channel.topic, fields)

    def _on_text(self, connection: StreamConnection, text: str) -> None:
        try:
            command = _object(json.loads(text))
        except ValueError:
            command = {}
        if command.get("op") == "pong":
            connection.unanswered_pings = 0
            return
        # A login is echoed like any other command, key and signature included.
        connection.answer(200, "command.received", kind="echo", echo=command)
        match command.get("op"):
            case "LOGIN":
                self._log_in(connection, _object(command.get("auth")))
            case "SUB":
                self._subscribe(connection, command)
            case "UNSUB":
                self._unsubscribe(connection, command)
            case "LIST":
                connection.answer(
                    200, "list.channel.success", subs=[channel.described() for channel in connection.channels]
                )
            case "REQ":
                self._send_klines(connection, _object(command.get("param")))
            case _:
                connection.answer(400, "command.invalid")

    def _log_in(self, connection: StreamConnection, auth: Json) -> None:
        self.joins += 1
        expires = auth.get("expires")
        try:
            account = self._gateway.signer(auth.get("token"), expires, auth.get("signature"), f"{expires!s}".encode())
        except (Rejected, UnicodeError):
            account = None
        if account is None or auth.get("type") != "apikey":
            connection.answer(LOGIN_FAILED, "login.failed")
        else:
            connection.account = account
            connection.answer(200, "login.success")

    def _parse_channels(self, connection: StreamConnection, command: Json) -> list[Channel]:
        """Return the channels that a command names. If any name is invalid, send the error reply and return none."""
        names = command.get("channel")
        parsed = [parse_channel(name) for name in names] if isinstance(names, list) else []
        if not parsed or None in parsed:
            connection.answer(400, "channel.invalid")
            return []
        return [channel for channel in dict.fromkeys(parsed) if channel]

    def _subscribe(self, connection: StreamConnection, command: Json) -> None:
        if not (channels := self._parse_channels(connection, command)):
            return
        if connection.account is None and any(channel.private for channel in channels):
            connection.answer(401, "login.required")
            return
        connection.channels += [channel for channel in channels if channel not in connection.channels]
        connection.answer(200, "sub.channel.success")
        past_trades = whole_number(_object(command.get("param")).get("size")) or 1
        for channel in channels:
            if channel.topic == "trade" and channel.listing:
                self._push(connection, "trade", {"data": self._data.trades(channel.listing, past_trades)})
            elif not channel.private:
                self._push_public(connection, channel)

    def _unsubscribe(self, connection: StreamConnection, command: Json) -> None:
        if channels := self._parse_channels(connection, command):
            connection.channels = [channel for channel in connection.channels if channel not in channels]
            connection.answer(200, "unsub.channel.success")

    def _send_klines(self, connection: StreamConnection, params: Json) -> None:
        channel, count = parse_channel(params.get("channel")), whole_number(params.get("limit", MAX_KLINES))
        if not (channel and channel.listing and channel.topic == "kline" and count and count <= MAX_KLINES):
            connection.answer(400, "param.invalid")
            return
        connection.answer(200, "req.success")
        before = whole_number(params.get("endTime"))
        connection.send("kline", self._data.klines(channel.listing, channel.option, count, before))
