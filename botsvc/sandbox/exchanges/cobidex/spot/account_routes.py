"""Cobidex's spot balances and deposit records."""

from decimal import Decimal

from aiohttp import web

from botsvc.sandbox.exchanges.cobidex.spot.fields import Fields
from botsvc.sandbox.exchanges.cobidex.spot.gateway import PREFIX
from botsvc.sandbox.exchanges.cobidex.spot.replies import SpotError, require, success
from botsvc.sandbox.exchanges.cobidex.spot.users import Users
from botsvc.sandbox.exchanges.cobidex.spot.views import SpotViews
from botsvc.sandbox.exchanges.model import ZERO, Style
from botsvc.sandbox.exchanges.prices import Prices
from botsvc.sandbox.exchanges.routes import Route, SignedCall, SignedRoute
from botsvc.sandbox.exchanges.wire import plain


class SpotAccountRoutes:
    """Handlers for spot balances and deposit records."""

    def __init__(self, style: Style, prices: Prices, users: Users, views: SpotViews) -> None:
        self._notes = style == "notes"
        self._prices = prices
        self._users = users
        self._views = views

    def routes(self) -> list[Route]:
        return [
            SignedRoute("GET", f"{PREFIX}/user/account", "balances", self.balances),
            SignedRoute("POST", f"{PREFIX}/user_balance_info", "deposits", self.deposits),
        ]

    async def balances(self, call: SignedCall) -> web.Response:
        account = call.account
        values = {asset: self._in_btc(asset, total) for asset, total in account.totals.items()}
        coins = [
            {
                "coin": asset.lower(),
                "normal": self._amount(account.free(asset)),
                "locked": self._amount(account.locked(asset)),
                # Spelt as Cobidex spells it.
                "btcValuatin": self._amount(value),
            }
            for asset, value in values.items()
        ]
        return success({"total_asset": self._amount(sum(values.values(), ZERO)), "coin_list": coins})

    async def deposits(self, call: SignedCall) -> web.Response:
        """List a user's balances and deposits. The request must name the user, though a key can read only its own."""
        fields, account = Fields.of(call), call.account
        names = [name for name in ("uid", "mobile_number", "email") if name in fields]
        require(names)
        user = self._users.named(names[0], fields.text(names[0]))
        require(user, SpotError.NO_SUCH_USER)
        require(user is account and account not in self._users.unprivileged, SpotError.NO_PRIVILEGE)
        return success(
            {
                "balance_info": [{"symbol": asset, "balance": total} for asset, total in account.totals.items()],
                "deposit_list": [self._views.deposit(each) for each in reversed(self._users.credited(account))],
            }
        )

    def _in_btc(self, asset: str, amount: Decimal) -> Decimal:
        mids = self._prices.mids
        usdt = amount if asset == "USDT" else amount * mids.get(f"{asset}USDT", ZERO)
        return round(usdt / mids["BTCUSDT"], 8)

    def _amount(self, value: Decimal) -> Decimal | str:
        # The reference says that decimals come as text, but its sample has numbers.
        return plain(value) if self._notes else value
