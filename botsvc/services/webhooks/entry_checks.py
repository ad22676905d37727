"""Checks an alert's entry against its chart's price, and tells the user of a warning about its stop."""

from decimal import Decimal

from botsvc.domain.chart_prices import chart_currencies, check_chart_price, rate_currency
from botsvc.domain.events import StopBelowMinimum
from botsvc.domain.jobs import ExecuteSignal
from botsvc.domain.plans import OrderPlan
from botsvc.services.base.connections import AccountConnection
from botsvc.services.base.context import ServiceContext
from botsvc.services.market_data.conversion import conversion_rates
from botsvc.services.market_data.last_prices import LastPriceCache
from botsvc.storage.repositories import accounts, outbox


class AlertEntryChecks:
    """Makes the checks that a person would make on a preview, for entries that have none."""

    def __init__(self, context: ServiceContext, last_prices: LastPriceCache) -> None:
        self._context = context
        self._last_prices = last_prices

    async def check_price(self, account_conn: AccountConnection, payload: ExecuteSignal, plan: OrderPlan) -> None:
        """Raise a Refusal if the plan is an entry, and the alert's price is further from the market's than allowed.

        It uses the price that the plan was made at, or a cached one. With no price or no exchange rate, it passes.
        """
        signal, most_percent = payload.signal, payload.rules.price_deviation_percent
        if most_percent is None or not signal.chart_price or not plan.is_entry or plan.only_reduces:
            return
        cached = self._last_prices.quote(account_conn.venue, plan.pair)
        market_price = plan.market_price or (cached.middle if cached else None)
        if market_price is None:
            return
        # An alert's price may also be its limit, and a limit that rests may be any distance from the market.
        is_limit = signal.limit is not None and signal.limit.amount == signal.chart_price
        if is_limit and plan.side.sign * (signal.chart_price - market_price) < 0:
            return
        rates = await self._rates(account_conn, chart_currencies(signal.chart_market, plan.pair), plan.pair.quote)
        check_chart_price(signal, plan.pair, market_price, rates, most_percent, payload.hook_name)

    async def warn(self, account_conn: AccountConnection, payload: ExecuteSignal, plan: OrderPlan) -> None:
        """Notify the user of the plan's warning about its stop, if it has one."""
        if plan.stop_warning:
            event = StopBelowMinimum(account_conn.label, payload.hook_name, str(payload.signal), plan.stop_warning)
            await self._context.db.write(outbox.add, account_conn.user_id, event, self._context.clock())

    async def _rates(self, account_conn: AccountConnection, currencies: list[str], quote: str) -> list[Decimal]:
        """Return the price in `quote` of each of the currencies that has one."""
        sources, target = [rate_currency(each) for each in currencies], rate_currency(quote)
        if set(sources) == {target}:
            return [Decimal(1)]
        account = await self._context.db.read(accounts.get, account_conn.account_id)
        rates = await conversion_rates(self._context, sources, target, account.exchange)
        return [rates[each] for each in sources if each in rates]
