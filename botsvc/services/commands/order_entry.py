"""Previews orders and amendments from chat, queues whatever a user confirms, and pauses entries."""

import asyncio
from dataclasses import dataclass
from datetime import datetime, timedelta

from sqlalchemy import Connection

from botsvc.domain.accounts import Account, AccountLabel, User
from botsvc.domain.amounts import ZERO, exact, round_down
from botsvc.domain.errors import Refusal
from botsvc.domain.events import SignalOffered
from botsvc.domain.intents import OrderIntent
from botsvc.domain.jobs import (
    AttachStops,
    ClosePosition,
    Confirmable,
    DeleteUser,
    ExecuteSignal,
    JobPayload,
    ModifyOrder,
    OrderPreview,
    Panic,
    PositionPayload,
    PositionPreview,
    SubmitOrder,
)
from botsvc.domain.ladders import as_one_order, combine_plans, split_ladder
from botsvc.domain.market_rules import check_rules
from botsvc.domain.markets import MarketName, NotListed
from botsvc.domain.orders import RESTING, Order, OrderType
from botsvc.domain.plans import OrderPlan, limit_price
from botsvc.exchanges.errors import ExchangeError
from botsvc.exchanges.ports import PlacesBatches
from botsvc.parsing.chat.orders import AmendLine
from botsvc.services.base.account_lookup import choose_account, linked_accounts
from botsvc.services.base.connections import AccountConnections
from botsvc.services.base.context import ServiceContext
from botsvc.services.commands.positions import PositionCommands
from botsvc.services.execution.planner import OrderPlanner
from botsvc.services.market_data.lookup import find_market, market_rules_for, optional_quote
from botsvc.services.risk import trading_state
from botsvc.services.risk.limits import LimitCheck
from botsvc.services.tracking import follow_ups
from botsvc.services.tracking.closes import start_close
from botsvc.services.tracking.trade_book import TradeBook
from botsvc.services.webhooks.signal_executor import SignalExecutor
from botsvc.storage.repositories import accounts, confirmations, jobs, panics, users

# A confirmed job that cannot be sent within this time is dropped, and the user is notified.
_CONFIRMED_JOB_LIFETIME = timedelta(seconds=30)


@dataclass(frozen=True)
class Queued:
    """What a confirmation has queued."""

    # None for a panic, which acts on all of the user's accounts.
    account: AccountLabel | None
    payload: Confirmable


class OrderEntry:
    """Takes an order from a chat command, through its preview and confirmation, to the account's job queue."""

    def __init__(
        self,
        context: ServiceContext,
        account_conns: AccountConnections,
        planner: OrderPlanner,
        limits: LimitCheck,
        position_commands: PositionCommands,
        signal_executor: SignalExecutor,
    ) -> None:
        self._context = context
        self._db = context.db
        self._account_conns = account_conns
        self._planner = planner
        self._limits = limits
        self._position_commands = position_commands
        self._signal_executor = signal_executor

    async def preview(self, user: User, intent: OrderIntent) -> OrderPreview:
        """Choose the account, plan and check the order, and return a preview to confirm."""
        account = await self.account_for(user, intent.market, intent.account_name)
        return await self._preview(account.id, intent)

    async def account_for(self, user: User, market: MarketName, name: str | None) -> Account:
        """Return the account to trade a market on: the named one, the default one, or the only one that lists it."""
        linked = await self._db.read(linked_accounts, user, name)
        linked.sort(key=lambda account: account.id != user.default_account_id)
        if linked[0].id == user.default_account_id and await self._not_listed(linked[0], market) is None:
            return linked[0]
        errors = await asyncio.gather(*(self._not_listed(account, market) for account in linked))
        candidates = [account for account, error in zip(linked, errors, strict=True) if error is None]
        if not candidates:
            raise max(filter(None, errors), key=NotListed.helpfulness)
        return choose_account(candidates, user.default_account_id)

    async def check_amendable(self, order: Order) -> bool:
        """Raise a Refusal if the order cannot be amended. Return whether its size can change as well as its price."""
        if order.state not in RESTING or order.style not in (OrderType.LIMIT, OrderType.PEGGED) or order.trigger:
            raise Refusal(f"Only an open limit order can be amended, and #{order.id} is not one. See /orders.")
        await self._db.read(trading_state.check_order, order.account_id, order.pair, order.is_entry)
        capabilities = (await self._account_conns.get(order.account_id, order.pair.kind)).venue.traits
        if not capabilities.amends_price:
            raise Refusal(
                f"{capabilities.title}'s API offers no way to amend that order. Cancel it, and place a new one."
            )
        return capabilities.amends_quantity

    async def preview_amendment(self, order: Order, amendment: AmendLine) -> OrderPreview:
        price, size = amendment.price, amendment.size
        amends_quantity = await self.check_amendable(order)
        account_conn = await self._account_conns.get(order.account_id, order.pair.kind)
        title, base = account_conn.label.exchange_title, order.pair.base
        market = await market_rules_for(account_conn, order.pair)
        if amendment.peg is not None and order.peg is None:
            raise Refusal(f"Order #{order.id} is no OTC order, and cannot become one.")
        peg = order.peg if amendment.peg is None else amendment.peg
        if size is not None and size.unit not in (None, base):
            raise Refusal(f"Give the order's new total in {base}.")
        new_price = (order.price or ZERO) if price is None else limit_price(price, order.side, market)
        quantity = order.quantity if size is None else round_down(size.amount, market.quantity_step)
        if quantity != order.quantity and not amends_quantity:
            raise Refusal(f"{title} can change only an order's price. For another size, cancel it and place a new one.")
        if (new_price, quantity, peg) == order.terms:
            raise Refusal(f"Order #{order.id} already has that price and size.")
        check_rules(title, market, quantity, new_price, new_price)
        if quantity <= order.filled:
            raise Refusal(
                f"{exact(order.filled)} {base} has filled, so the new total must be more. Or /cancel {order.id}"
            )
        if order.is_entry and quantity * new_price > order.quantity * (order.price or ZERO):
            grown = OrderPlan(order.pair, order.side, OrderType.LIMIT, quantity, new_price, None)
            await self._limits.check(account_conn, grown, replacing=order.quantity)
        quote = await optional_quote(account_conn.venue, order.pair)
        best = None if quote is None else quote.against(order.side)
        return await self._db.write(
            self._planner.create_preview, account_conn, ModifyOrder(order, new_price, quantity, peg), best
        )

    async def confirm(
        self, user: User, ticket_id: str
    ) -> Queued | OrderPreview | PositionPreview | SignalOffered | None:
        """Use up a confirmation and queue what it previewed.

        If it has expired, return a fresh preview instead, or raise a Refusal where none can be made. Return None if it
        was already used, is not this user's, or is for deleting the user, which is not done here.
        """
        now = self._context.clock()
        confirmation = await self._db.write(_use_confirmation, self._context, user, ticket_id, now)
        if confirmation is None or isinstance(confirmation.payload, DeleteUser):
            return None
        payload, account_id = confirmation.payload, confirmation.account_id
        if now > confirmation.expires_at:
            return await self._preview_again(user, account_id, payload)
        label = self._context.label(await self._db.read(accounts.get, account_id)) if account_id else None
        return Queued(label, payload)

    async def dismiss(self, user: User, ticket_id: str) -> bool:
        """Discard a preview. Return False if it was already used, or is not this user's."""
        return await self._db.write(confirmations.use, user.id, ticket_id) is not None

    async def set_paused(self, user: User, paused: bool) -> None:
        await self._db.write(users.change, user.id, paused=paused)

    async def _preview_again(
        self, user: User, account_id: int | None, payload: Confirmable
    ) -> OrderPreview | PositionPreview | SignalOffered:
        """Replace an expired preview with a fresh one, or raise a Refusal that asks for the command again."""
        if account_id and isinstance(payload, SubmitOrder):
            return await self._preview(account_id, payload.intent)
        if account_id and isinstance(payload, PositionPayload):
            return await self._position_commands.preview_again(user, account_id, payload)
        if account_id and isinstance(payload, ExecuteSignal):
            return await self._signal_executor.offer_again(user.id, account_id, payload)
        command = f"/amend {payload.order.id}" if isinstance(payload, ModifyOrder) else "the command"
        raise Refusal(f"That preview has expired, and nothing was changed. Send {command} again.")

    async def _preview(self, account_id: int, intent: OrderIntent) -> OrderPreview:
        account_conn = await self._account_conns.get(account_id, intent.market.kind)
        await self._db.read(trading_state.check_account, account_conn.account_id, intent.is_entry)
        market = await find_market(account_conn.venue, intent.market)
        await self._db.read(trading_state.check_order, account_conn.account_id, market.pair, intent.is_entry)
        plan = await self._planner.plan(account_conn, as_one_order(intent), for_preview=True)
        await self._limits.check(account_conn, plan, count=intent.ladder.rungs if intent.ladder else 1)
        payload = SubmitOrder(intent, plan)
        if intent.ladder:
            ladder_orders = split_ladder(
                intent, plan, await market_rules_for(account_conn, plan.pair), account_conn.label.exchange_title
            )
            batch_size = (
                account_conn.session.batch_size(plan.pair) if isinstance(account_conn.session, PlacesBatches) else 1
            )
            payload = SubmitOrder(intent, combine_plans(ladder_orders), ladder_orders, batch_size)
        return await self._db.write(self._planner.create_preview, account_conn, payload, plan.market_price)

    async def _not_listed(self, account: Account, market: MarketName) -> NotListed | None:
        """Return the error if the account's exchange does not list the market, and otherwise None.

        An exchange that cannot be reached may still list it, so that one is not ruled out.
        """
        try:
            await find_market(self._context.venue(account, market.kind), market)
        except NotListed as error:
            return error
        except ExchangeError:
            pass
        return None


def _use_confirmation(
    connection: Connection, context: ServiceContext, user: User, ticket_id: str, now: datetime
) -> confirmations.Confirmation | None:
    """Mark a confirmation as used and, unless it has expired, queue its jobs, or start its close or panic."""
    confirmation = confirmations.use(connection, user.id, ticket_id)
    if confirmation is None or now > confirmation.expires_at or isinstance(confirmation.payload, DeleteUser):
        return confirmation
    if isinstance(confirmation.payload, Panic) or confirmation.account_id is None:
        users.change(connection, user.id, paused=True)
        panics.add(connection, ticket_id, user.id, now)
    elif isinstance(payload := confirmation.payload, ClosePosition):
        start_close(TradeBook.of(connection, context, confirmation.account_id), payload)
    elif isinstance(payload, AttachStops):
        book = TradeBook.of(connection, context, confirmation.account_id)
        follow_ups.queue_stops(book, book.whole_position(payload.position), payload, ticket_id)
    else:
        _queue_jobs(connection, confirmation.account_id, confirmation.payload, ticket_id=ticket_id, now=now)
    return confirmation


def _queue_jobs(connection: Connection, account_id: int, payload: JobPayload, *, ticket_id: str, now: datetime) -> None:
    """Queue a confirmed payload: as one job or, for a ladder, as one job for each request."""
    parts = payload.parts() if isinstance(payload, SubmitOrder) else [payload]
    for number, part in enumerate(parts):
        # Each of a ladder's requests waits for those before it, so each gets a second longer.
        expires_at = now + _CONFIRMED_JOB_LIFETIME + timedelta(seconds=number)
        jobs.add(connection, account_id, part, now, expires_at, ticket_id=f"{ticket_id} {number}")
