"""Enforces an account's limits and a hook's caps.

An entry that would break one is refused whole, never made smaller. Exits are never limited.
"""

from datetime import timedelta
from decimal import Decimal

from botsvc.domain.accounts import Account
from botsvc.domain.amounts import ONE, ZERO, exact, money
from botsvc.domain.errors import Refusal
from botsvc.domain.hook_rules import HookRules
from botsvc.domain.orders import LIVE
from botsvc.domain.plans import OrderPlan, is_unit
from botsvc.services.base.connections import AccountConnection, balance_of
from botsvc.services.base.context import ServiceContext
from botsvc.services.market_data.conversion import conversion_rates
from botsvc.storage.repositories import accounts, orders, pnl


class LimitCheck:
    """Checks entries against the limits on leverage, order value, position value, order rate and daily loss."""

    def __init__(self, context: ServiceContext) -> None:
        self._context = context
        self._db = context.db

    async def check(
        self,
        account_conn: AccountConnection,
        plan: OrderPlan,
        hook: HookRules | None = None,
        *,
        replacing: Decimal = ZERO,
        count: int = 1,
    ) -> None:
        """Raise a Refusal if the plan is an entry that would break one of the account's or the hook's limits.

        `replacing` is the quantity of the order that the plan amends. `count` is how many orders it stands for.
        """
        if not plan.is_entry or plan.only_reduces:
            return
        account = await self._db.read(accounts.get, account_conn.account_id)
        limits = account.limits
        caps = [("The account's", "/limits", limits.order_value, limits.leverage)]
        caps += [("The hook's", "/hook", hook.order_value, hook.leverage)] if hook else []
        for owner, command, max_value, max_leverage in caps:
            leverage = plan.financing.terms.leverage if plan.financing else ONE
            if max_leverage is not None and (leverage is None or leverage > max_leverage):
                actual = f"{exact(leverage)}x" if leverage else "an unknown leverage"
                raise Refusal(f"{owner} limit is {exact(max_leverage)}x, and this is {actual}. {command} changes it.")
            if (
                max_value is not None
                and (value := await self._usdt_value(account_conn, account, plan, plan.quantity)) > max_value
            ):
                raise Refusal(
                    f"{owner} limit is {exact(max_value)} USDT an order, and this is {money(value)}. "
                    f"{command} changes it."
                )
        if limits.position_value is not None:
            value = await self._usdt_value(
                account_conn, account, plan, await self._committed_size(account_conn, plan) + plan.quantity - replacing
            )
            if value > limits.position_value:
                raise Refusal(
                    f"The account's limit is {exact(limits.position_value)} USDT a position, and with its open orders "
                    f"this one would be {money(value)}. /limits changes it."
                )
        if limits.orders_a_minute is not None and not replacing:
            since = self._context.clock() - timedelta(minutes=1)
            sent = sum(order.is_entry for order in await self._db.read(orders.sent_since, account.id, since))
            if sent + count > limits.orders_a_minute:
                raise Refusal(f"The account's limit is {limits.orders_a_minute} entries a minute. /limits changes it.")
        if limits.daily_loss is not None and (loss := await self.loss_today(account)) >= limits.daily_loss:
            raise Refusal(
                f"The account has lost {money(loss)} USDT today, and its limit is {exact(limits.daily_loss)}. "
                "Entries are paused until midnight UTC. /limits changes it."
            )

    async def loss_today(self, account: Account) -> Decimal:
        """Return the account's net realised loss since midnight UTC, in USDT. A profit is negative."""
        midnight = self._context.clock().replace(hour=0, minute=0, second=0, microsecond=0)
        entries = await self._db.read(pnl.between, [account.id], midnight, midnight + timedelta(days=1))
        return -sum([each.result.net * await self._usdt_rate(account, each.pair.quote) for each in entries], ZERO)

    async def _committed_size(self, account_conn: AccountConnection, plan: OrderPlan) -> Decimal:
        """Return the quantity already held on the plan's side of its market, plus what open entries would add."""
        live = await self._db.read(orders.in_states, LIVE, [account_conn.account_id])
        on_order = sum((o.remaining for o in live if (o.pair, o.side) == (plan.pair, plan.side) and o.is_entry), ZERO)
        if not account_conn.is_leveraged:
            return on_order + (await balance_of(account_conn, plan.pair.base)).total
        positions = (await account_conn.leveraged_session.exposure()).positions
        return on_order + sum(
            (each.quantity for each in positions if (each.ref.pair, each.ref.side) == (plan.pair, plan.side)), ZERO
        )

    async def _usdt_value(
        self, account_conn: AccountConnection, account: Account, plan: OrderPlan, quantity: Decimal
    ) -> Decimal:
        # A plan may lack a price, because the planner does not wait long for one. A limit needs it.
        price = plan.expected_price or (await account_conn.venue.quote(plan.pair)).against(plan.side)
        if price is None:
            raise Refusal("There is no price right now, so the order cannot be checked against its limit.")
        return quantity * price * await self._usdt_rate(account, plan.pair.quote)

    async def _usdt_rate(self, account: Account, currency: str) -> Decimal:
        if is_unit("$", currency):
            return ONE
        if rate := (await conversion_rates(self._context, [currency], "USDT", account.exchange)).get(currency):
            return rate
        raise Refusal(f"The limits are in USDT, and no exchange gives a price for {currency} in it.")
