"""CoinDCX's routes for futures wallets and their history."""

import time
from datetime import date
from decimal import Decimal

from aiohttp import web

from botsvc.sandbox.exchanges.clock import Clock
from botsvc.sandbox.exchanges.coindcx.futures.rules import CURRENCIES, FUTURES, read_currencies, read_market
from botsvc.sandbox.exchanges.coindcx.futures.views import FuturesViews, stable_id
from botsvc.sandbox.exchanges.coindcx.paging import page_of
from botsvc.sandbox.exchanges.coindcx.rules import Fields
from botsvc.sandbox.exchanges.model import ZERO, Style
from botsvc.sandbox.exchanges.perps.book import PerpBook
from botsvc.sandbox.exchanges.perps.orders import FundingPayment, PerpTrade, money
from botsvc.sandbox.exchanges.perps.positions import Wallet
from botsvc.sandbox.exchanges.routes import Route, SignedCall, SignedRoute
from botsvc.sandbox.exchanges.wire import Json, json_reply, plain

STAGES = ("all", "default", "exit", "tpsl_exit", "liquidation", "funding")


def balance(wallet: Wallet) -> Json:
    """Return a wallet's balances, in its own currency. `balance` still includes what cross margin uses."""
    order_margin = wallet.order_margin(cross=False) * wallet.rate
    return {
        "id": stable_id(wallet.account.key, "futures", wallet.currency),
        "currency_short_name": wallet.currency,
        "balance": plain(wallet.cash - order_margin),
        "locked_balance": plain(order_margin + wallet.margin(cross=False) * wallet.rate),
    }


def wallet_details(wallet: Wallet) -> Json:
    return balance(wallet) | {
        "cross_order_margin": plain(wallet.order_margin(cross=True)),
        "cross_user_margin": plain(wallet.margin(cross=True)),
    }


class WalletRoutes:
    """Handlers for futures wallets, cross margin details, transactions and trades."""

    def __init__(self, style: Style, book: PerpBook, views: FuturesViews, clock: Clock) -> None:
        self._style: Style = style
        self._book = book
        self._views = views
        self._clock = clock

    def routes(self) -> list[Route]:
        details = f"{FUTURES}/positions/cross_margin_details"
        # The reference's heading says POST, but its samples use GET.
        methods = ["GET"] if self._style == "notes" else ["GET", "POST"]
        return [
            SignedRoute("GET", f"{FUTURES}/wallets", "wallets", self.wallets),
            SignedRoute("POST", f"{FUTURES}/positions/transactions", "transactions", self.transactions),
            SignedRoute("POST", f"{FUTURES}/trades", "perp_trades", self.trades),
            *(SignedRoute(method, details, "cross_details", self.cross_details) for method in methods),
        ]

    async def wallets(self, call: SignedCall) -> web.Response:
        return json_reply([wallet_details(self._book.wallet(call.account, currency)) for currency in CURRENCIES])

    async def cross_details(self, call: SignedCall) -> web.Response:
        wallet = self._book.wallet(call.account)
        pnl, equity, free = wallet.unrealised(cross=True), wallet.cross_equity, max(ZERO, wallet.free)
        isolated = wallet.margin(cross=False) + wallet.order_margin(cross=False)
        crossed, orders = wallet.margin(cross=True), wallet.order_margin(cross=True)
        details: dict[str, Decimal | int] = {
            "pnl": pnl,
            "maintenance_margin": wallet.cross_maintenance,
            "margin_ratio_cross": money(wallet.cross_maintenance / equity) if equity > 0 else ZERO,
            "total_account_equity": equity,
            "total_wallet_balance": equity - pnl,
            "available_wallet_balance": equity - pnl,
            "total_initial_margin": isolated + crossed + orders,
            "total_initial_margin_isolated": isolated,
            "total_initial_margin_crossed": crossed,
            "total_open_order_initial_margin_crossed": orders,
            "available_balance_cross": free,
            "available_balance_isolated": free,
            "withdrawable_balance": free,
            "updated_at": self._clock.milliseconds(time.time()),
        }
        return json_reply(details)

    async def transactions(self, call: SignedCall) -> web.Response:
        fields = Fields(call, self._style)
        ids, stage = fields.text("position_ids").split(","), fields.choice("stage", *STAGES)
        rows = map(self._views.transaction, self._history(call, fields))
        return json_reply(
            page_of([r for r in rows if r["position_id"] in ids and stage in ("all", r["stage"])], fields)
        )

    async def trades(self, call: SignedCall) -> web.Response:
        fields = Fields(call, self._style)
        market, order_id = read_market(fields), fields.text("order_id") if "order_id" in fields else None
        try:
            first, last = (date.fromisoformat(fields.text(name)).isoformat() for name in ("from_date", "to_date"))
        except ValueError:
            raise fields.invalid() from None
        trades = [
            entry
            for entry in self._history(call, fields)
            if isinstance(entry, PerpTrade)
            and entry.order.position.market is market
            and order_id in (None, entry.order.id)
            and first <= self._clock.iso(entry.at).partition("T")[0] <= last
        ]
        return json_reply([self._views.trade(trade) for trade in page_of(trades, fields)])

    def _history(self, call: SignedCall, fields: Fields) -> list[PerpTrade | FundingPayment]:
        """Return the trades and funding payments in the requested currencies, newest first."""
        wallets = [self._book.wallet(call.account, currency) for currency in set(read_currencies(fields))]
        return sorted((entry for wallet in wallets for entry in wallet.history), key=lambda entry: -entry.id)
