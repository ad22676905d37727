"""Orders from chat: preview, confirm, pause."""

import asyncio
from dataclasses import dataclass
from datetime import timedelta

from sqlalchemy import Connection

from botsvc.domain.amounts import ZERO, exact, round_down
from botsvc.domain.errors import Refusal
from botsvc.domain.events import SignalOffered
from botsvc.domain.intents import Intent
from botsvc.domain.ladders import as_one_order, combined, rungs_of
from botsvc.domain.market_rules import check_rules
from botsvc.domain.markets import MarketName, NotListed
from botsvc.domain.orders import RESTING, Order, Style
from botsvc.domain.people import Account, AccountLabel, User
from botsvc.domain.plans import Plan, limit_price
from botsvc.domain.work import (
    Amendment,
    Confirmable,
    ConfirmedOrder,
    Farewell,
    Panic,
    PositionPreview,
    PositionWork,
    Preview,
    Protecting,
    Signalled,
)
from botsvc.exchanges.errors import ExchangeError
from botsvc.exchanges.ports import PlacesBatches
from botsvc.services import follow_ups, gate
from botsvc.services.core import Core
from botsvc.services.limits import LimitCheck
from botsvc.services.links import Links
from botsvc.services.lookup import find_market, optional_quote, rules_of
from botsvc.services.names import choose_account, linked_accounts
from botsvc.services.planning import Planner
from botsvc.services.position_desk import PositionDesk
from botsvc.services.signalling import Signaller
from botsvc.signals.chat_line import AmendLine
from botsvc.storage import accounts, jobs, panics, tickets, users

# A confirmed order that cannot be sent within this is dropped, and the user is told.
_CONFIRMED_LIFE = timedelta(seconds=30)


@dataclass(frozen=True)
class Queued:
    # None for what acts on all of the user's accounts.
    account: AccountLabel | None
    work: Confirmable


class Trading:
    def __init__(
        self,
        core: Core,
        links: Links,
        planner: Planner,
        limits: LimitCheck,
        position_desk: PositionDesk,
        signaller: Signaller,
    ) -> None:
        self._core = core
        self._db = core.db
        self._links = links
        self._planner = planner
        self._limits = limits
        self._position_desk = position_desk
        self._signaller = signaller

    async def preview(self, user: User, intent: Intent) -> Preview:
        account = await self.account_for(user, intent.market, intent.account_name)
        return await self._preview(account.id, intent)

    async def account_for(self, user: User, market: MarketName, name: str | None) -> Account:
        linked = await self._db.read(linked_accounts, user, name)
        linked.sort(key=lambda account: account.id != user.default_account_id)
        if linked[0].id == user.default_account_id and await self._miss(linked[0], market) is None:
            return linked[0]
        misses = await asyncio.gather(*(self._miss(account, market) for account in linked))
        fitting = [account for account, miss in zip(linked, misses, strict=True) if miss is None]
        if not fitting:
            raise max(filter(None, misses), key=NotListed.helpfulness)
        return choose_account(fitting, user.default_account_id)

    async def check_amendable(self, order: Order) -> bool:
        """Returns whether its size can change too, and not only its price."""
        if order.state not in RESTING or order.style not in (Style.LIMIT, Style.PEGGED) or order.trigger:
            raise Refusal(f"Only an open limit order can be amended, and #{order.id} is not one. See /orders.")
        await self._db.read(gate.check_order, order.account_id, order.pair, order.is_entry)
        traits = (await self._links.get(order.account_id, order.pair.kind)).venue.traits
        if not traits.amends_price:
            raise Refusal(f"{traits.title}'s API offers no way to amend that order. Cancel it, and place a new one.")
        return traits.amends_quantity

    async def preview_amendment(self, order: Order, wanted: AmendLine) -> Preview:
        price, size = wanted.price, wanted.size
        amends_quantity = await self.check_amendable(order)
        link = await self._links.get(order.account_id, order.pair.kind)
        title, base = link.label.exchange_title, order.pair.base
        market = await rules_of(link, order.pair)
        if wanted.peg is not None and order.peg is None:
            raise Refusal(f"Order #{order.id} is no OTC order, and cannot become one.")
        peg = order.peg if wanted.peg is None else wanted.peg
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
            grown = Plan(order.pair, order.side, Style.LIMIT, quantity, new_price, None)
            await self._limits.check(link, grown, replacing=order.quantity)
        quote = await optional_quote(link.venue, order.pair)
        best = None if quote is None else quote.against(order.side)
        return await self._db.write(self._planner.issue_preview, link, Amendment(order, new_price, quantity, peg), best)

    async def confirm(self, user: User, ticket_id: str) -> Queued | Preview | PositionPreview | SignalOffered | None:
        """A fresh preview if this one has expired; None if it was used, or is not this user's."""
        now = self._core.clock()

        def write(connection: Connection) -> tickets.Ticket | None:
            ticket = tickets.use(connection, user.id, ticket_id)
            if ticket is None or now > ticket.expires_at or isinstance(ticket.work, Farewell):
                return ticket
            if isinstance(ticket.work, Panic) or ticket.account_id is None:
                users.change(connection, user.id, paused=True)
                panics.add(connection, ticket_id, user.id, now)
            elif isinstance(ticket.work, Protecting):
                follow_ups.protect(connection, ticket.account_id, ticket.work, now, ticket_id)
            else:
                parts = ticket.work.parts() if isinstance(ticket.work, ConfirmedOrder) else [ticket.work]
                for number, part in enumerate(parts):
                    # Each of a ladder's requests waits for those before it.
                    until = now + _CONFIRMED_LIFE + timedelta(seconds=number)
                    jobs.add(connection, ticket.account_id, part, now, until, ticket_id=f"{ticket_id} {number}")
            return ticket

        ticket = await self._db.write(write)
        if ticket is None or isinstance(ticket.work, Farewell):
            return None
        work, account_id = ticket.work, ticket.account_id
        if now <= ticket.expires_at:
            return Queued(self._core.label(await self._db.read(accounts.get, account_id)) if account_id else None, work)
        if account_id and isinstance(work, ConfirmedOrder):
            return await self._preview(account_id, work.intent)
        if account_id and isinstance(work, PositionWork):
            return await self._position_desk.preview_again(user, account_id, work)
        if account_id and isinstance(work, Signalled):
            return await self._signaller.offer_again(user.id, account_id, work)
        again = f"/amend {work.order.id}" if isinstance(work, Amendment) else "the command"
        raise Refusal(f"That preview has expired, and nothing was changed. Send {again} again.")

    async def dismiss(self, user: User, ticket_id: str) -> bool:
        return await self._db.write(tickets.use, user.id, ticket_id) is not None

    async def set_paused(self, user: User, paused: bool) -> None:
        await self._db.write(users.change, user.id, paused=paused)

    async def _preview(self, account_id: int, intent: Intent) -> Preview:
        link = await self._links.get(account_id, intent.market.kind)
        await self._db.read(gate.check_account, link.account_id, intent.is_entry)
        market = await find_market(link.venue, intent.market)
        await self._db.read(gate.check_order, link.account_id, market.pair, intent.is_entry)
        plan = await self._planner.plan(link, as_one_order(intent), for_preview=True)
        await self._limits.check(link, plan, count=intent.ladder.rungs if intent.ladder else 1)
        work = ConfirmedOrder(intent, plan)
        if intent.ladder:
            rungs = rungs_of(intent, plan, await rules_of(link, plan.pair), link.label.exchange_title)
            batch_size = link.session.batch_size(plan.pair) if isinstance(link.session, PlacesBatches) else 1
            work = ConfirmedOrder(intent, combined(rungs), rungs, batch_size)
        return await self._db.write(self._planner.issue_preview, link, work, plan.market_price)

    async def _miss(self, account: Account, market: MarketName) -> NotListed | None:
        """An exchange that cannot be asked may still list the market, so it is not ruled out."""
        try:
            await find_market(self._core.venue(account, market.kind), market)
        except NotListed as miss:
            return miss
        except ExchangeError:
            pass
        return None
