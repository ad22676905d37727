"""CoinDCX's lending routes."""

from aiohttp import web

from botsvc.sandbox.exchanges.clock import Clock
from botsvc.sandbox.exchanges.coindcx.gateway import error, order_not_found
from botsvc.sandbox.exchanges.coindcx.lending.book import DAILY_PERCENT, LendingBook, Loan
from botsvc.sandbox.exchanges.coindcx.markets import ASSET_NAMES
from botsvc.sandbox.exchanges.coindcx.rules import Fields
from botsvc.sandbox.exchanges.matching import InsufficientFunds
from botsvc.sandbox.exchanges.model import Style
from botsvc.sandbox.exchanges.routes import Route, SignedCall, SignedRoute
from botsvc.sandbox.exchanges.wire import Json, json_reply

FUNDING = "/exchange/v1/funding"
LENDABLE = ("BTC", "ETH", "USDT", "XRP")


class LendingRoutes:
    """Handlers that list, open and settle loans. Each replies with a list, even for one loan."""

    def __init__(self, style: Style, book: LendingBook, clock: Clock) -> None:
        self._style: Style = style
        self._book = book
        self._clock = clock

    def routes(self) -> list[Route]:
        return [
            SignedRoute("POST", f"{FUNDING}/fetch_orders", "loans", self.loans),
            SignedRoute("POST", f"{FUNDING}/lend", "lend", self.lend),
            SignedRoute("POST", f"{FUNDING}/settle", "settle", self.settle),
        ]

    async def loans(self, call: SignedCall) -> web.Response:
        return json_reply([self._view(loan) for loan in reversed(self._book.loans(call.account))])

    async def lend(self, call: SignedCall) -> web.Response:
        fields = Fields(call, self._style)
        asset, amount = fields.choice("currency_short_name", *LENDABLE), fields.amount("amount")
        try:
            loan = self._book.lend(call.account, asset, amount, fields.integer("duration", 0, least=1))
        except InsufficientFunds:
            return error(422 if self._style == "notes" else 400, "Insufficient funds")
        return json_reply([self._view(loan)])

    async def settle(self, call: SignedCall) -> web.Response:
        wanted = Fields(call, self._style).text("id")
        loan = next((each for each in self._book.loans(call.account) if each.id == wanted), None)
        if loan is None:
            return order_not_found()
        if loan.status != "open":
            return error(422, "This order is already settled")
        self._book.settle(loan)
        return json_reply([self._view(loan)])

    def _view(self, loan: Loan) -> Json:
        return {
            "id": loan.id,
            "side": "lend",
            "status": loan.status,
            "currency_short_name": loan.asset,
            "title": ASSET_NAMES[loan.asset],
            "amount": loan.amount,
            "duration": loan.days,
            "interest": DAILY_PERCENT,
            "interest_type": "simple",
            "created_at": self._clock.milliseconds(loan.created_at),
            "expiry": self._clock.milliseconds(loan.expires_at),
            "settled_at": None if loan.settled_at is None else self._clock.milliseconds(loan.settled_at),
        }
