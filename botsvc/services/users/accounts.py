"""Links and unlinks users' exchange accounts."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import Connection

from botsvc.common.tokens import hash_key, hash_token, new_token
from botsvc.domain.accounts import Account, Health, Hook, User
from botsvc.domain.errors import Refusal, listed
from botsvc.domain.markets import Balance, MarketKind
from botsvc.domain.orders import LIVE, RESTING, Order, OrderReport, OrderStatus, OrderType
from botsvc.domain.positions import Position
from botsvc.domain.savings import Savings
from botsvc.exchanges.errors import ExchangeError, KeyRefused
from botsvc.exchanges.outbound_ip import OutboundAddress
from botsvc.exchanges.ports import Credentials, LeveragedSession, Profile, Session
from botsvc.services.base.account_lookup import account_named, check_name, linked_accounts
from botsvc.services.base.connections import AccountConnections, KeyUnusable
from botsvc.services.base.context import ServiceContext
from botsvc.services.tracking.order_tracker import OrderTracker
from botsvc.services.users.key_ownership import claim_key
from botsvc.services.users.same_account import check_same_account
from botsvc.storage.db.after_commit import Topic, announce
from botsvc.storage.db.work_owner import working_for
from botsvc.storage.db.write_scope import writing_for
from botsvc.storage.repositories import accounts, emulated_stops, hooks, orders, positions, trades, users

MAX_ACCOUNTS = 20


@dataclass(frozen=True)
class LinkResult:
    """A newly linked account, and what was found on it."""

    account: Account
    balances: list[Balance]
    open_orders: int
    positions: int
    # The kinds of market that could not be read.
    unread: list[MarketKind]
    replaced_key: bool


@dataclass(frozen=True)
class Dependants:
    """What would be left unmonitored, or with nowhere to trade, if the account were disconnected."""

    account: Account
    orders: list[Order]
    hooks: list[Hook]
    positions: list[Position]
    emulated_stops: int
    # The number of exits that are under way.
    exits: int


@dataclass(frozen=True)
class _InitialState:
    """An account's state in one kind of market, at the time of linking."""

    cursor: str
    resting: Sequence[OrderReport]
    positions: Sequence[Position]


class AccountService:
    """Manages a user's exchange accounts and their API keys."""

    def __init__(self, context: ServiceContext, account_conns: AccountConnections, order_tracker: OrderTracker) -> None:
        self._context = context
        self._db = context.db
        self._account_conns = account_conns
        self._order_tracker = order_tracker

    @property
    def exchanges(self) -> list[Profile]:
        return [exchange.profile for exchange in self._context.exchanges.values()]

    def exchange(self, name: str) -> Profile:
        """Return the named exchange's profile, or raise a refusal that lists the exchanges."""
        exchange = self._context.exchanges.get(name.lower())
        if exchange is None:
            raise Refusal(f"After /connect comes the exchange: {listed(list(self._context.exchanges))}.")
        return exchange.profile

    async def outbound_address(self) -> OutboundAddress:
        """Return the IP address that a key should be bound to."""
        return await self._context.outbound_ip.get()

    async def accounts(self, user: User) -> list[Account]:
        return await self._db.read(accounts.of_user, user.id)

    async def require_accounts(self, user: User) -> list[Account]:
        """Return the user's accounts, or raise NoAccounts."""
        return await self._db.read(linked_accounts, user)

    async def connect(self, user: User, exchange: Profile, name: str, credentials: Credentials) -> LinkResult:
        """Link an account, storing its key only if the exchange accepts it.

        If the name is that of an account on the same exchange whose key no longer works, replace that key instead.
        """
        check_name(name, "an account")
        replacing = await self._account_to_replace(user, exchange, name)
        if replacing is None and len(await self.accounts(user)) >= MAX_ACCOUNTS:
            raise Refusal(f"You have {MAX_ACCOUNTS} accounts, which is the most. /disconnect one first.")
        key_hash = hash_key(exchange.name, credentials.key)
        duplicate = await self._db.read(accounts.with_key, user.id, key_hash)
        if duplicate is not None and (replacing is None or duplicate.id != replacing.id):
            raise Refusal(f"That key is already linked, as {duplicate.name}.")

        started_at = self._context.clock()
        (first_kind, session), *others = self._context.exchanges[exchange.name].sessions(credentials).items()
        states: dict[MarketKind, _InitialState] = {}
        try:
            balances = await session.balances()
            # A replacement key continues from the old cursors, so that the user is notified of what filled meanwhile.
            if replacing is None:
                states[first_kind] = await _read_initial_state(session)
                for kind, other in others:
                    with suppress(ExchangeError):
                        states[kind] = await _read_initial_state(other)
            else:
                await check_same_account(self._db, replacing, dict([(first_kind, session), *others]), balances)
        except KeyRefused as error:
            raise Refusal(
                f"{error} Nothing was stored. Check that the key comes first and the secret second, that both are "
                f"whole, and that the key allows this server's address. {(await self.outbound_address()).sentence}"
            ) from None
        except ExchangeError as error:
            raise Refusal(f"{error} The key could not be tried, so it was not stored. Try again shortly.") from None
        finally:
            await session.close()

        def write(connection: Connection) -> LinkResult:
            if replacing is None and any(a.name.lower() == name.lower() for a in accounts.of_user(connection, user.id)):
                raise _name_taken(name)
            # Checked only once the exchange has accepted the secret, so that a key alone reveals nothing.
            claim_key(connection, user.id, key_hash, replacing)
            account_id = (
                replacing.id if replacing else accounts.add(connection, user.id, exchange.name, name, started_at)
            )
            sealed = self._context.vault.seal(credentials, user.id, account_id)
            accounts.change(connection, account_id, sealed_key=sealed, key_hash=key_hash, health=Health.OK)
            account = accounts.get(connection, account_id)
            for kind, state in states.items():
                self._store_initial_state(connection, account, kind, state)
            if first_kind is MarketKind.SPOT and replacing is None:
                trades.set_savings(connection, account_id, Savings({each.asset: each.total for each in balances}, True))
            announce(connection, Topic.ACCOUNTS, account_id)
            return LinkResult(
                account=account,
                balances=balances,
                open_orders=len(orders.in_states(connection, RESTING, [account_id])),
                positions=sum(len(state.positions) for state in states.values()),
                unread=[] if replacing else [kind for kind, _ in others if kind not in states],
                replaced_key=bool(replacing),
            )

        # A write for no user runs alone, so that two users cannot link one key at the same moment.
        with working_for(user.id), writing_for(None):
            return await self._db.write(write)

    async def open_paper(self, user: User, exchange: Profile, name: str) -> LinkResult:
        """Link a paper account, under random credentials."""
        return await self.connect(user, exchange, name, Credentials(new_token(), new_token()))

    async def new_callback_token(self, user: User, name: str) -> str:
        """Return a new token for the account's exchange callbacks. The previous one stops working."""
        account, token = account_named(await self.accounts(user), name), new_token()
        await self._db.write(accounts.change, account.id, callback_hash=hash_token(token))
        return token

    async def set_default(self, user: User, name: str) -> Account:
        account = account_named(await self.accounts(user), name)
        await self._db.write(users.change, user.id, default_account_id=account.id)
        return account

    async def dependants(self, user: User, name: str) -> Dependants:
        return await self._db.read(dependants_of, account_named(await self.accounts(user), name))

    async def disconnect(self, user: User, account_id: int) -> Account:
        def write(connection: Connection) -> Account:
            account = next((a for a in accounts.of_user(connection, user.id) if a.id == account_id), None)
            if account is None:
                raise Refusal("That account is already disconnected.")
            unlink(connection, account, self._context.clock())
            return account

        return await self._db.write(write)

    def _store_initial_state(
        self, connection: Connection, account: Account, kind: MarketKind, state: _InitialState
    ) -> None:
        """Store a new account's cursor, positions and resting orders, without notifying the user of its history."""
        accounts.set_cursor(connection, account.id, kind, state.cursor)
        transaction = self._order_tracker.transaction(connection, account)
        for position in state.positions:
            transaction.book.adopt(position)
        for report in state.resting:
            transaction.apply_report(report, transaction.find_order(report), historical=True)

    async def _account_to_replace(self, user: User, exchange: Profile, name: str) -> Account | None:
        """Return the account whose key is to be replaced, or None if the name is free. Refuse if it is in use."""
        existing = next((a for a in await self.accounts(user) if a.name.lower() == name.lower()), None)
        if existing is None or (existing.exchange == exchange.name and await self._key_is_unusable(existing)):
            return existing
        raise _name_taken(existing.name)

    async def _key_is_unusable(self, account: Account) -> bool:
        if account.health is Health.KEY_REFUSED:
            return True
        try:
            await (await self._account_conns.all_of(account.id))[0].session.balances()
        except ExchangeError as error:
            return isinstance(error, KeyRefused)
        except KeyUnusable:
            return True
        return False


async def _read_initial_state(session: Session) -> _InitialState:
    activity, resting = await session.activity(None), await session.open_orders(())
    open_positions = (await session.exposure()).positions if isinstance(session, LeveragedSession) else ()
    return _InitialState(activity.cursor, resting.reports, open_positions)


def _name_taken(name: str) -> Refusal:
    return Refusal(
        f"You already have an account named {name}. Choose another name; or, to replace its key, "
        "delete the old key on the exchange first."
    )


def unlink(connection: Connection, account: Account, now: datetime) -> None:
    """Remove an account. Refuse while an order is being sent, or a crossing order rests on a healthy account."""
    for order in dependants_of(connection, account).orders:
        crossing = order.style is OrderType.CROSSING and order.state in RESTING and account.health is Health.OK
        if crossing or order.state is OrderStatus.SENDING:
            raise Refusal(f"Order #{order.id} is still under way. Try again in a few seconds.")
    accounts.remove(connection, account.id, now)
    announce(connection, Topic.ACCOUNTS, account.id)


def dependants_of(connection: Connection, account: Account) -> Dependants:
    account_hooks = [hook for hook in hooks.of_user(connection, account.user_id) if account.id in hook.account_ids]
    open_positions = [stored.position for stored in positions.open_on(connection, [account.id])]
    live = orders.in_states(connection, LIVE, [account.id])
    stops = emulated_stops.of_accounts(connection, [account.id])
    return Dependants(
        account=account,
        orders=live,
        hooks=account_hooks,
        positions=open_positions,
        emulated_stops=len(stops),
        exits=len(trades.exiting(connection, account.id)),
    )
