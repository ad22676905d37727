"""One small interface over the six simulated markets, so that a test of rough conditions runs on each.

Every call goes through the exchange's own REST protocol, for BTC against USDT.
"""

from contextlib import asynccontextmanager
from decimal import Decimal as D

from botsvc.sandbox.exchanges import BitdaxSim, CobidexSim, CoinDcxSim
from tests.sandbox.coinstore_client import coinstore_client
from tests.sandbox.exchange_clients import bitdax_client, cobidex_client, coindcx_client, exact, http_client
from tests.sandbox.test_cobidex_spot import spot_client


def best_first(bids, asks):
    bids, asks = ([(D(level[0]), D(level[1])) for level in side] for side in (bids, asks))
    return sorted(bids, reverse=True), sorted(asks)


class Market:
    """`quote` returns the ticker's bid and ask, and `rules` whether the market is active and its minimum value.

    What the exchange does not publish is None.
    """

    place_operation = "place"

    def __init__(self, client):
        self.client, self.sim, self.account = client, client.sim, client.account
        self.sim.rate_limit_per_second = 1000

    def orders(self):
        return self.account.orders

    async def quote(self):
        return None

    async def newest_trade(self):
        return None

    async def public(self, route, **query):
        async with http_client(self.sim.settings["COINDCX_PUBLIC_URL"]) as http:
            return exact(await http.get(f"/market_data/{route}", params=query))


class Perpetual(Market):
    place_operation = "perp_place"

    def __init__(self, client):
        super().__init__(client)
        self.position = self.sim.perps.open_elsewhere(self.account, "BTCUSDT", "long", "0.5")

    def orders(self):
        return self.sim.perps.orders(self.account)[1:]


class CoinDcxSpot(Market):
    async def book(self):
        book = await self.public("orderbook", pair="B-BTC_USDT")
        return best_first(book["bids"].items(), book["asks"].items())

    async def quote(self):
        ticker = exact(await self.client.http.get("/exchange/ticker"))[0]
        return D(ticker["bid"]), D(ticker["ask"])

    async def last(self):
        return D(exact(await self.client.http.get("/exchange/ticker"))[0]["last_price"])

    async def newest_trade(self):
        return (await self.public("trade_history", pair="B-BTC_USDT"))[0]["p"]

    async def rules(self):
        rules = exact(await self.client.http.get("/exchange/v1/markets_details"))[0]
        return rules["status"] == "active", rules["min_notional"]

    async def sell(self, quantity, price=None):
        kind = "limit_order" if price else "market_order"
        await self.client.place(side="sell", order_type=kind, total_quantity=float(quantity), price_per_unit=price)


class CoinDcxFutures(Perpetual):
    async def book(self):
        book = await self.public("v3/orderbook/B-BTC_USDT-futures/50")
        return best_first(book["bids"].items(), book["asks"].items())

    async def last(self):
        return (await self.public("v3/current_prices/futures/rt"))["prices"]["B-BTC_USDT"]["ls"]

    async def mark(self):
        return (await self.public("v3/current_prices/futures/rt"))["prices"]["B-BTC_USDT"]["mp"]

    async def newest_trade(self):
        return (await self._data("trades"))[-1]["price"]

    async def rules(self):
        rules = (await self._data("instrument"))["instrument"]
        return rules["status"] == "active", rules["min_notional"]

    async def positions(self):
        return exact(await self.client.futures("positions", page="1", size="10"))

    async def sell(self, quantity, price=None):
        order = {"pair": "B-BTC_USDT", "side": "sell", "notification": "no_notification", "total_quantity": quantity}
        order |= {"order_type": "limit_order", "price": price} if price else {"order_type": "market_order"}
        await self.client.futures("orders/create", order=order)

    async def _data(self, route):
        return exact(await self.client.http.get(f"/exchange/v1/derivatives/futures/data/{route}?pair=B-BTC_USDT"))


class Bitdax(Market):
    async def book(self):
        book = exact(await self.client.http.get("orderbook/BTC-USDT"))
        return best_first(book["bids"], book["asks"])

    async def quote(self):
        summary = await self._summary()
        return summary["highest_bid"], summary["lowest_ask"]

    async def last(self):
        return (await self._summary())["last_price"]

    async def newest_trade(self):
        return exact(await self.client.http.get("trades/BTC-USDT"))[0]["price"]

    async def rules(self):
        return not (await self._summary())["is_frozen"], None

    async def sell(self, quantity, price):
        await self.client.place(operation=1, quantity=quantity, price=price)

    async def _summary(self):
        return exact(await self.client.http.get("summary"))["data"]["BTC_USDT"]


class Coinstore(Market):
    async def book(self):
        book = (await self.client.get("/v1/market/depth/BTCUSDT"))["data"]
        return best_first(book["b"], book["a"])

    async def quote(self):
        ticker = (await self.client.get("/v1/market/tickers"))["data"][0]
        return D(ticker["bid"]), D(ticker["ask"])

    async def last(self):
        return D((await self.client.get("/v1/market/tickers"))["data"][0]["close"])

    async def newest_trade(self):
        return D((await self.client.get("/v1/market/trade/BTCUSDT"))["data"][0]["price"])

    async def rules(self):
        rules = (await self.client.post("/v2/public/config/spot/symbols"))["data"][0]
        return rules["openTrade"], D(rules["minMktVa"])

    async def sell(self, quantity, price=None):
        await self.client.place(side="SELL", ordType="LIMIT" if price else "MARKET", ordQty=quantity, ordPrice=price)


class CobidexSpot(Market):
    async def book(self):
        book = (await self.client.data("market_dept", type="step0"))["tick"]
        return best_first(book["bids"], book["asks"])

    async def quote(self):
        ticker = await self.client.data("get_ticker")
        return D(ticker["buy"]), D(ticker["sell"])

    async def last(self):
        return (await self.client.data("get_ticker"))["last"]

    async def newest_trade(self):
        return (await self.client.data("get_trades"))[0]["price"]

    async def rules(self):
        return None, None

    async def sell(self, quantity, price=None):
        order = self.client.signed(side="SELL", type=1 if price else 2, volume=quantity, price=price or 1)
        await self.client.http.post("create_order", data=order)


class CobidexFutures(Perpetual):
    async def book(self):
        book = await self.client.get("depth")
        return best_first(*([(price, D(size) / 1000) for price, size in book[side]] for side in ("bids", "asks")))

    async def last(self):
        return D((await self.client.get("ticker"))["last"])

    async def mark(self):
        return (await self.client.get("index"))["tagPrice"]

    async def rules(self):
        rules = (await self.client.get("contracts"))[0]
        return bool(rules["status"]), rules["minOrderMoney"]

    async def positions(self):
        return (await self.client.get("account"))["account"][0]["positionVos"]

    async def sell(self, quantity, price=None):
        kind, volume = "LIMIT" if price else "MARKET", int(D(quantity) * 1000)
        await self.client.place(side="SELL", open="CLOSE", type=kind, volume=volume, price=price)


# CoinDCX spot is in the "reference" style, whose ticker is not cached.
MARKETS = {
    "coindcx": (CoinDcxSpot, lambda: coindcx_client(CoinDcxSim("reference"))),
    "coindcx-futures": (CoinDcxFutures, lambda: coindcx_client(CoinDcxSim())),
    "bitdax": (Bitdax, lambda: bitdax_client(BitdaxSim())),
    "coinstore": (Coinstore, coinstore_client),
    "cobidex": (CobidexSpot, lambda: spot_client("notes")),
    "cobidex-futures": (CobidexFutures, lambda: cobidex_client(CobidexSim())),
}


@asynccontextmanager
async def open_market(name):
    kind, connect = MARKETS[name]
    async with connect() as client:
        yield kind(client)
