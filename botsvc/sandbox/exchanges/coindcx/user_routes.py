"""CoinDCX's routes for user details and for transfers between sub-accounts."""

from collections.abc import Mapping

from aiohttp import web

from botsvc.sandbox.exchanges.coindcx.futures.views import stable_id
from botsvc.sandbox.exchanges.coindcx.gateway import error, transfer_success
from botsvc.sandbox.exchanges.coindcx.markets import ASSET_NAMES
from botsvc.sandbox.exchanges.coindcx.rules import Fields, unprocessable
from botsvc.sandbox.exchanges.coindcx.stream import SpotStream
from botsvc.sandbox.exchanges.model import SimAccount, Style
from botsvc.sandbox.exchanges.routes import Route, SignedCall, SignedRoute
from botsvc.sandbox.exchanges.wire import json_reply


def user_id(account: SimAccount) -> str:
    return stable_id(account.key, "user")


class UserRoutes:
    """Handlers for user details and sub-account transfers."""

    def __init__(self, style: Style, masters: Mapping[SimAccount, SimAccount], stream: SpotStream) -> None:
        """Create the handlers. `masters` maps each sub-account to its master account."""
        self._style: Style = style
        self._masters = masters
        self._stream = stream

    def routes(self) -> list[Route]:
        return [
            SignedRoute("POST", "/exchange/v1/users/info", "user", self.info),
            SignedRoute("POST", "/exchange/v1/wallets/sub_account_transfer", "sub_transfer", self.transfer),
        ]

    async def info(self, call: SignedCall) -> web.Response:
        identity = user_id(call.account)
        user = {
            "coindcx_id": identity,
            "first_name": "Sandbox",
            "last_name": "Trader",
            "mobile_number": "5550100000",
            "email": f"{identity[:8]}@example.com",
        }
        # The reference wraps the single user in a list, which a client should not rely on.
        return json_reply(user if self._style == "notes" else [user])

    async def transfer(self, call: SignedCall) -> web.Response:
        if call.account in self._masters:
            # The same status as for a bad key, although this key is valid.
            return error(401, "Unauthorized access")
        fields = Fields(call, self._style)
        source, target = (self._member(call.account, fields.text(end)) for end in ("from_account_id", "to_account_id"))
        if source is target:
            raise unprocessable("Invalid transfer")
        asset = fields.text("currency_short_name")
        if asset not in ASSET_NAMES:
            return error(400, "Currency short name not present")
        amount = fields.number("amount")
        if asset not in source.totals:
            return error(404, "source wallet not found")
        if amount > source.free(asset):
            return error(400, "Insufficient funds")
        for account, change in ((source, -amount), (target, amount)):
            account.totals[asset] += change
            self._stream.publish_balances(account, [asset])
        return transfer_success()

    def _member(self, master: SimAccount, wanted: str) -> SimAccount:
        for account in (master, *(sub for sub, owner in self._masters.items() if owner is master)):
            if user_id(account) == wanted:
                return account
        raise unprocessable("Invalid transfer")
