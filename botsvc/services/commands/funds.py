"""Serves the chat commands about funds: transfers, loans, deposits, withdrawals and funding payments."""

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
# Longer than any account's name, so a word of this length is taken for an exchange's account id.
_MIN_ID_LENGTH = 21
_PORTS_BY_COMMAND: dict[str, tuple[Any, ...]] = {
    "transfer": (ports.MovesFunds, ports.HasSubAccounts),
    "lend": (ports.LendsFunds,),
    "deposit": (ports.GivesAddresses,),
    "movements": (ports.ListsMovements, ports.ListsDepositsByUser),
    "funding": (ports.PaysFunding,),
}


class DepositUserRequired(Refusal):
    """The exchange lists deposits only for a given UID or email address, and none was given."""

    def __init__(self, label: AccountLabel) -> None:
        super().__init__(f"{label.exchange_title} lists deposits only for a named user. Type your UID or email there.")
        self.account_name = label.name


class FundsCommands:
    """Answers questions about funds and previews requests to move them, on an account whose API can do so."""

    def __init__(self, context: ServiceContext, account_conns: AccountConnections) -> None:
        self._context = context
        self._db = context.db
        self._account_conns = account_conns

    async def available_commands(self, user: User) -> list[str]:
        """Return the commands that at least one of the user's accounts supports."""
        account_conns = await self._all_connections(user, None)
        return [
            name
            for name, port in _PORTS_BY_COMMAND.items()
            if any(isinstance(account_conn.session, port) for account_conn in account_conns)
        ]

    async def preview_transfer(self, user: User, line: TransferLine, account_name: str | None) -> FundsPreview:
        """Preview a transfer between an account's spot and futures wallets, or between sub-accounts."""
        if FUTURES in (line.source, line.target):
            account_conn, _ = await self._connection_with(
                user, account_name, ports.MovesFunds, "moves funds between its wallets"
            )
            to = MarketKind.PERPETUAL if line.target == FUTURES else MarketKind.SPOT
            source = (
                account_conn
                if to is MarketKind.SPOT
                else await self._account_conns.get(account_conn.account_id, MarketKind.SPOT)
            )
            asset, amount, free = await _resolve_amount(line.size, source)
            return await self._preview(account_conn, Transfer(asset, amount, to), free)
        master = account_name or await self._likely_master(user, line)
        account_conn, _ = await self._connection_with(user, master, ports.HasSubAccounts, "has sub-accounts")
        (sender, sender_conn), (recipient, _) = [
            await self._party(user, account_conn, end) for end in (line.source, line.target)
        ]
        if sender.id == recipient.id:
            raise Refusal("Those are the same wallet.")
        asset, amount, free = await _resolve_amount(line.size, sender_conn)
        return await self._preview(account_conn, SubTransfer(asset, amount, sender, recipient), free)

    async def loans(self, user: User, account_name: str | None) -> tuple[AccountLabel, list[Loan]]:
        account_conn, session = await self._connection_with(user, account_name, ports.LendsFunds, "lends funds")
        return account_conn.label, await session.loans()

    async def preview_loan(self, user: User, size: Size, days: int, account_name: str | None) -> FundsPreview:
        account_conn, _ = await self._connection_with(user, account_name, ports.LendsFunds, "lends funds")
        asset, amount, free = await _resolve_amount(size, account_conn)
        return await self._preview(account_conn, NewLoan(asset, amount, days), free)

    async def preview_settlement(self, user: User, id_prefix: str, account_name: str | None) -> FundsPreview:
        """Preview settling the one open loan whose id starts with `id_prefix`."""
        account_conn, session = await self._connection_with(user, account_name, ports.LendsFunds, "lends funds")
        found = [loan for loan in await session.loans() if loan.is_open and loan.id.startswith(id_prefix)]
        if len(found) != 1:
            raise Refusal("That names no one open loan. /lend lists them.")
        return await self._preview(account_conn, LoanSettlement(found[0].asset, found[0].amount, found[0].id), None)

    async def addresses(self, user: User, asset: str, name: str | None) -> tuple[AccountLabel, list[DepositAddress]]:
        """Return the deposit addresses for an asset."""
        account_conn, session = await self._connection_with(user, name, ports.GivesAddresses, "gives deposit addresses")
        return account_conn.label, await session.deposit_addresses(asset)

    async def movements(self, user: User, depositor: str, name: str | None) -> tuple[AccountLabel, list[Movement]]:
        """List deposits and withdrawals. `depositor` is a UID or email address, for an exchange that needs one."""
        account_conn, session = await self._connection_with(
            user, name, _PORTS_BY_COMMAND["movements"], "lists deposits or withdrawals"
        )
        if isinstance(session, ports.ListsMovements):
            return account_conn.label, await session.movements()
        if not depositor:
            raise DepositUserRequired(account_conn.label)
        return account_conn.label, await session.deposits_of(depositor)

    async def preview_recall(self, user: User, withdrawal_id: str, account_name: str | None) -> FundsPreview:
        """Preview cancelling a withdrawal."""
        account_conn, session = await self._connection_with(
            user, account_name, ports.CancelsWithdrawals, "cancels withdrawals"
        )
        for each in await session.withdrawals():
            if each.id == withdrawal_id and each.can_be_cancelled:
                return await self._preview(account_conn, CancelWithdrawal(each.asset, each.amount, each.id), None)
        raise Refusal("That withdrawal can no longer be cancelled from here. /movements shows how it stands.")

    async def funding(self, user: User, account_name: str | None) -> tuple[AccountLabel, list[FundingPayment]]:
        """Return the funding payments of the last FUNDING_DAYS days."""
        account_conn, session = await self._connection_with(user, account_name, ports.PaysFunding, "lists funding")
        return account_conn.label, await session.funding(self._context.clock() - timedelta(days=FUNDING_DAYS))

    async def _connection_with(
        self, user: User, name: str | None, port: Any, description: str
    ) -> tuple[AccountConnection, Any]:
        """Choose an account whose session implements the port, and return its connection and that session."""
        capable = {
            account_conn.account_id: account_conn
            for account_conn in await self._all_connections(user, name)
            if isinstance(account_conn.session, port)
        }
        linked = await self._db.read(linked_accounts, user, name)
        if not capable:
            raise Refusal(
                f"{f'{linked[0].name} has no' if name else 'None of your accounts has an'} API that {description}."
            )
        account = choose_account([each for each in linked if each.id in capable], user.default_account_id)
        trading_state.check_key(account)
        return capable[account.id], capable[account.id].session

    async def _all_connections(self, user: User, name: str | None) -> list[AccountConnection]:
        account_conns = []
        for account in await self._db.read(linked_accounts, user, name):
            with suppress(Refusal):
                account_conns += await self._account_conns.all_of(account.id)
        return account_conns

    async def _likely_master(self, user: User, line: TransferLine) -> str | None:
        """Return the name of the master account for a sub-account transfer, if the command implies one.

        In “to NAME”, the master is not that account. With None, the user's default account decides, or they are asked.
        """
        named = {line.source.lower(), line.target.lower()}
        capable = [
            account_conn
            for account_conn in await self._all_connections(user, None)
            if isinstance(account_conn.session, ports.HasSubAccounts)
        ]
        others = [account_conn.label.name for account_conn in capable if account_conn.label.name.lower() not in named]
        return others[0] if SPOT in named and len(others) == 1 else None

    async def _party(
        self, user: User, master: AccountConnection, end: str
    ) -> tuple[TransferParty, AccountConnection | None]:
        """Return one end of a sub-account transfer, and its connection if it is a linked account."""
        if len(end) >= _MIN_ID_LENGTH:
            return TransferParty(end[:64], end[:64]), None
        name = master.label.name if end == SPOT else account_named(await self._db.read(linked_accounts, user), end).name
        account_conn, session = await self._connection_with(user, name, ports.HasSubAccounts, "has sub-accounts")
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


async def _resolve_amount(size: Size, source: AccountConnection | None) -> tuple[str, Decimal, Decimal | None]:
    """Return the asset, the amount to move, and the free balance if it can be read."""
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
