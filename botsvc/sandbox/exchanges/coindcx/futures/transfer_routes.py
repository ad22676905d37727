"""CoinDCX's two routes for transfers between spot and futures, and the route that lists those transfers."""

import time
from collections import defaultdict
from decimal import Decimal

from aiohttp import web

from botsvc.sandbox.exchanges.clock import Clock
from botsvc.sandbox.exchanges.coindcx.futures.rules import CURRENCIES, FUTURES
from botsvc.sandbox.exchanges.coindcx.futures.wallet_routes import balance, wallet_details
from botsvc.sandbox.exchanges.coindcx.gateway import transfer_success
from botsvc.sandbox.exchanges.coindcx.markets import ASSET_NAMES
from botsvc.sandbox.exchanges.coindcx.paging import MAX_SIZE
from botsvc.sandbox.exchanges.coindcx.rules import Fields, broken_rule, unprocessable
from botsvc.sandbox.exchanges.coindcx.stream import SpotStream
from botsvc.sandbox.exchanges.model import SimAccount, Style
from botsvc.sandbox.exchanges.perps.engine import PerpEngine
from botsvc.sandbox.exchanges.perps.positions import Wallet
from botsvc.sandbox.exchanges.routes import Route, SignedCall, SignedRoute
from botsvc.sandbox.exchanges.wire import Json, json_reply, whole_number

WALLET_TYPES = ("spot", "futures")


class TransferRoutes:
    """Handlers that make and list transfers between an account's spot and futures wallets."""

    def __init__(self, style: Style, engine: PerpEngine, spot_stream: SpotStream, clock: Clock) -> None:
        self._style: Style = style
        self._engine = engine
        self._spot_stream = spot_stream
        self._clock = clock
        # Each transfer's time, futures wallet and amount. The amount is negative if it left that wallet.
        self._transfers: defaultdict[SimAccount, list[tuple[float, Wallet, Decimal]]] = defaultdict(list)

    def routes(self) -> list[Route]:
        return [
            SignedRoute("POST", "/exchange/v1/wallets/transfer", "transfer", self.between_wallets),
            SignedRoute("POST", f"{FUTURES}/wallets/transfer", "transfer", self.deposit_or_withdraw),
            SignedRoute("GET", f"{FUTURES}/wallets/transactions", "wallet_transactions", self.transactions),
        ]

    async def between_wallets(self, call: SignedCall) -> web.Response:
        fields = Fields(call, self._style)
        source = fields.choice("source_wallet_type", *WALLET_TYPES)
        if source == fields.choice("destination_wallet_type", *WALLET_TYPES):
            raise fields.invalid()
        self._transfer(call, into_futures=source == "spot")
        return transfer_success()

    async def deposit_or_withdraw(self, call: SignedCall) -> web.Response:
        kind = Fields(call, self._style).choice("transfer_type", "deposit", "withdraw")
        return json_reply([wallet_details(self._transfer(call, into_futures=kind == "deposit"))])

    async def transactions(self, call: SignedCall) -> web.Response:
        """List transfers, newest first. Unlike the other lists, this one is paged by the query and not the body."""
        query = call.request.query
        page, size = whole_number(query.get("page", 1)), whole_number(query.get("size", MAX_SIZE))
        if not page or not size:
            raise Fields(call, self._style).invalid()
        transfers = self._transfers[call.account][::-1][(page - 1) * size : page * size]
        return json_reply([self._transaction(*transfer) for transfer in transfers])

    def _transfer(self, call: SignedCall, *, into_futures: bool) -> Wallet:
        fields, account = Fields(call, self._style), call.account
        currency = fields.text("currency_short_name")
        if currency not in ASSET_NAMES:
            raise unprocessable("Invalid currency")
        if currency not in CURRENCIES:
            raise unprocessable(f"A futures wallet is not allowed for {currency}")
        wallet, amount = self._engine.book.wallet(account, currency), fields.number("amount")
        if amount > (account.free(currency) if into_futures else wallet.free):
            raise broken_rule("Insufficient funds")
        change = amount if into_futures else -amount
        account.totals[currency] -= change
        self._spot_stream.publish_balances(account, [currency])
        self._engine.fund(wallet, wallet.cash + change)
        self._transfers[account].append((time.time(), wallet, change))
        return wallet

    def _transaction(self, at: float, wallet: Wallet, change: Decimal) -> Json:
        return {
            "derivatives_futures_wallet_id": balance(wallet)["id"],
            "transaction_type": "credit" if change > 0 else "debit",
            "amount": abs(change),
            "currency_short_name": wallet.currency,
            "currency_full_name": ASSET_NAMES[wallet.currency],
            "reason": "by_universal_wallet",
            "created_at": self._clock.milliseconds(at),
        }
