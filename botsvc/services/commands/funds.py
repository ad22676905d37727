"""What the chat can ask about funds: transfers, loans, deposits, withdrawals and funding."""

from contextlib import suppress
from datetime import timedelta
from decimal import Decimal
from typing import Any

from botsvc.domain.accounts import AccountLabel, User
from botsvc.domain.amounts import HUNDRED, exact, round_down
from botsvc.domain.errors import Refusal, quoted
from botsvc.domain.funds import (
    CancelWithdrawal,
    DepositAddress,
    FundingPayment,
    FundsPayload,
    Loan,
    LoanSettlement,
    Movement,
    NewLoan,
    SubTransfer,
    Transfer,
    TransferParty,
)
from botsvc.domain.intents import Size
from botsvc.domain.jobs import FundsPreview
from botsvc.domain.markets import MarketKind
from botsvc.exchanges import funds_ports as ports
from botsvc.parsing.chat.funds import FUTURES, SPOT, TransferLine
from botsvc.services.base.account_lookup import account_named, choose_account, linked_accounts
from botsvc.services.base.connections import AccountConnection, AccountConnections, balance_of
from botsvc.services.base.context import ServiceContext
from botsvc.services.risk import trading_state
from botsvc.storage.repositories import confirmations

FUNDING_DAYS = 30
_SMALLEST_UNIT = Decimal("1e-8")
# Longer than any account's name.
_SHORTEST_ID = 21
_ABILITIES: dict[str, tuple[Any, ...]] = {
    "transfer": (ports.MovesFunds, ports.HasSubAccounts),
    "lend": (ports.LendsFunds,),
    "deposit": (ports.GivesAddresses,),
    "movements": (ports.ListsMovements, ports.ListsDepositsByUser),
    "funding": (ports.PaysFunding,),
}


class DepositUserRequired(Refusal):
    def __init__(self, label: AccountLabel) -> None:
        super().__init__(f"{label.exchange_title} lists deposits only for a named user. Type your UID or email there.")
        self.account_name = label.name


class FundsCommands:
    def __init__(self, context: ServiceContext, account_conns: AccountConnections) -> None:
        self._context = context
        self._db = context.db
        self._account_conns = account_conns

    async def available_commands(self, user: User) -> list[str]:
        """The commands that at least one of the user's accounts can answer."""
        account_conns = await self._all_links(user, None)
        return [
            name
            for name, port in _ABILITIES.items()
            if any(isinstance(account_conn.session, port) for account_conn in account_conns)
        ]

    async def preview_transfer(self, user: User, line: TransferLine, account_name: str | None) -> FundsPreview:
        if FUTURES in (line.source, line.target):
            account_conn, _ = await self._able(user, account_name, ports.MovesFunds, "moves funds between its wallets")
            to = MarketKind.PERPETUAL if line.target == FUTURES else MarketKind.SPOT
            source = (
                account_conn
                if to is MarketKind.SPOT
                else await self._account_conns.get(account_conn.account_id, MarketKind.SPOT)
            )
            asset, amount, free = await _sized(line.size, source)
            return await self._preview(account_conn, Transfer(asset, amount, to), free)
        master = account_name or await self._likely_master(user, line)
        account_conn, _ = await self._able(user, master, ports.HasSubAccounts, "has sub-accounts")
        (giver, holder), (taker, _) = [await self._party(user, account_conn, end) for end in (line.source, line.target)]
        if giver.id == taker.id:
            raise Refusal("Those are the same wallet.")
        asset, amount, free = await _sized(line.size, holder)
        return await self._preview(account_conn, SubTransfer(asset, amount, giver, taker), free)

    async def loans(self, user: User, account_name: str | None) -> tuple[AccountLabel, list[Loan]]:
        account_conn, session = await self._able(user, account_name, ports.LendsFunds, "lends funds")
        return account_conn.label, await session.loans()

    async def preview_loan(self, user: User, size: Size, days: int, account_name: str | None) -> FundsPreview:
        account_conn, _ = await self._able(user, account_name, ports.LendsFunds, "lends funds")
        asset, amount, free = await _sized(size, account_conn)
        return await self._preview(account_conn, NewLoan(asset, amount, days), free)

    async def preview_settlement(self, user: User, id_start: str, account_name: str | None) -> FundsPreview:
        account_conn, session = await self._able(user, account_name, ports.LendsFunds, "lends funds")
        found = [loan for loan in await session.loans() if loan.is_open and loan.id.startswith(id_start)]
        if len(found) != 1:
            raise Refusal("That names no one open loan. /lend lists them.")
        return await self._preview(account_conn, LoanSettlement(found[0].asset, found[0].amount, found[0].id), None)

    async def addresses(self, user: User, asset: str, name: str | None) -> tuple[AccountLabel, list[DepositAddress]]:
        account_conn, session = await self._able(user, name, ports.GivesAddresses, "gives deposit addresses")
        return account_conn.label, await session.deposit_addresses(asset)

    async def movements(self, user: User, whose: str, name: str | None) -> tuple[AccountLabel, list[Movement]]:
        account_conn, session = await self._able(user, name, _ABILITIES["movements"], "lists deposits or withdrawals")
        if isinstance(session, ports.ListsMovements):
            return account_conn.label, await session.movements()
        if not whose:
            raise DepositUserRequired(account_conn.label)
        return account_conn.label, await session.deposits_of(whose)

    async def preview_recall(self, user: User, withdrawal_id: str, account_name: str | None) -> FundsPreview:
        account_conn, session = await self._able(user, account_name, ports.CancelsWithdrawals, "cancels withdrawals")
        for each in await session.withdrawals():
            if each.id == withdrawal_id and each.can_be_cancelled:
                return await self._preview(account_conn, CancelWithdrawal(each.asset, each.amount, each.id), None)
        raise Refusal("That withdrawal can no longer be cancelled from here. /movements shows how it stands.")

    async def funding(self, user: User, account_name: str | None) -> tuple[AccountLabel, list[FundingPayment]]:
        account_conn, session = await self._able(user, account_name, ports.PaysFunding, "lists funding")
        return account_conn.label, await session.funding(self._context.clock() - timedelta(days=FUNDING_DAYS))

    async def _able(self, user: User, name: str | None, port: Any, does: str) -> tuple[AccountConnection, Any]:
        """The chosen account's link whose session has the port, and that session."""
        able = {
            account_conn.account_id: account_conn
            for account_conn in await self._all_links(user, name)
            if isinstance(account_conn.session, port)
        }
        linked = await self._db.read(linked_accounts, user, name)
        if not able:
            raise Refusal(f"{f'{linked[0].name} has no' if name else 'None of your accounts has an'} API that {does}.")
        account = choose_account([each for each in linked if each.id in able], user.default_account_id)
        trading_state.check_key(account)
        return able[account.id], able[account.id].session

    async def _all_links(self, user: User, name: str | None) -> list[AccountConnection]:
        account_conns = []
        for account in await self._db.read(linked_accounts, user, name):
            with suppress(Refusal):
                account_conns += await self._account_conns.all_of(account.id)
        return account_conns

    async def _likely_master(self, user: User, line: TransferLine) -> str | None:
        """In “to NAME”, the master is not that account. Otherwise the user's default decides, or they are asked."""
        named = {line.source.lower(), line.target.lower()}
        able = [
            account_conn
            for account_conn in await self._all_links(user, None)
            if isinstance(account_conn.session, ports.HasSubAccounts)
        ]
        others = [account_conn.label.name for account_conn in able if account_conn.label.name.lower() not in named]
        return others[0] if SPOT in named and len(others) == 1 else None

    async def _party(
        self, user: User, master: AccountConnection, end: str
    ) -> tuple[TransferParty, AccountConnection | None]:
        """With its link, where it is a linked account."""
        if len(end) >= _SHORTEST_ID:
            return TransferParty(end[:64], end[:64]), None
        name = master.label.name if end == SPOT else account_named(await self._db.read(linked_accounts, user), end).name
        account_conn, session = await self._able(user, name, ports.HasSubAccounts, "has sub-accounts")
        if account_conn.venue is not master.venue:
            raise Refusal(f"{quoted(end)} is on another exchange, and I never withdraw.")
        return TransferParty(await session.own_id(), name), account_conn

    async def _preview(
        self, account_conn: AccountConnection, payload: FundsPayload, free: Decimal | None
    ) -> FundsPreview:
        ticket_id = await self._db.write(
            confirmations.add, account_conn.user_id, account_conn.account_id, payload, self._context.clock()
        )
        return FundsPreview(ticket_id, account_conn.label, payload, free)


async def _sized(size: Size, source: AccountConnection | None) -> tuple[str, Decimal, Decimal | None]:
    """The asset, the amount, and what is free."""
    asset = size.unit or ""
    if source is None:
        if size.measure.is_share:
            raise Refusal("I cannot see that account's balance, so give an amount.")
        return asset, size.amount, None
    free = (await balance_of(source, asset)).free
    amount = round_down(free * size.amount / HUNDRED if size.measure.is_share else size.amount, _SMALLEST_UNIT)
    if not 0 < amount <= free:
        raise Refusal(f"That is {exact(amount)} {asset}, and {exact(free)} is free there. See /balance.")
    return asset, amount, free
