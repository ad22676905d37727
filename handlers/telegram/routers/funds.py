"""Handles /funds and the commands on its menu: /transfer, /lend, /deposit, /movements and /funding."""

from aiogram import Router

from botsvc.domain.accounts import User
from botsvc.domain.errors import Refusal
from botsvc.parsing.chat.funds import bare_wallet_words, read_asset, read_loan, read_transfer, transfer_line
from botsvc.services.commands.funds import DepositUserRequired, FundsCommands
from botsvc.services.users.accounts import AccountService
from handlers.telegram.command_line import CommandLine
from handlers.telegram.routing import by_name, routes
from handlers.telegram.screen import Screen
from handlers.telegram.views import funds as views
from handlers.telegram.views import previews


def router() -> Router:
    return routes(by_name(funds, transfer, lend, deposit, movements, funding))


async def funds(user: User, funds_commands: FundsCommands) -> Screen:
    return views.menu(await funds_commands.available_commands(user))


async def transfer(
    user: User, line: CommandLine, funds_commands: FundsCommands, account_service: AccountService
) -> Screen:
    """Preview a transfer between wallets or sub-accounts, or ask for its direction or amount."""
    arguments, name = line.split_account()
    for word in bare_wallet_words(arguments) & {
        account.name.lower() for account in await account_service.accounts(user)
    }:
        raise Refusal(f"“{word}” could be a wallet or your account. Write “{word} wallet”, or the account's id.")
    amount, endpoints = read_transfer(arguments)
    if not endpoints:
        await account_service.require_accounts(user)
        return views.ask_direction(amount, name)
    if not amount:
        return views.ask_amount("/transfer", line.arguments)
    return previews.funds_preview(await funds_commands.preview_transfer(user, transfer_line(amount, endpoints), name))


async def lend(user: User, line: CommandLine, funds_commands: FundsCommands) -> Screen:
    """List loans, or preview a new loan or, with `settle ID`, the settlement of one."""
    arguments, name = line.split_account()
    subcommand, _, rest = arguments.partition(" ")
    if not subcommand:
        return views.loans(*await funds_commands.loans(user, name), line, user.preferences.time_zone)
    if subcommand.lower() == "new":
        return views.ask_amount("/lend", f"on {name}" if name else "")
    if subcommand.lower() == "settle":
        return previews.funds_preview(await funds_commands.preview_settlement(user, rest.strip(), name))
    size, days = read_loan(arguments)
    if days is None:
        return views.ask_days(arguments, name)
    return previews.funds_preview(await funds_commands.preview_loan(user, size, days, name))


async def deposit(user: User, line: CommandLine, funds_commands: FundsCommands) -> Screen:
    """Show a coin's deposit addresses, or ask which coin."""
    asset, name = line.split_account()
    if not asset:
        if "deposit" not in await funds_commands.available_commands(user):
            raise Refusal("None of your accounts has an API that gives deposit addresses.")
        return views.ask_asset(name)
    return views.addresses(*await funds_commands.addresses(user, read_asset(asset), name))


async def movements(user: User, line: CommandLine, funds_commands: FundsCommands) -> Screen:
    """List deposits and withdrawals or, with `cancel ID`, preview cancelling a withdrawal."""
    arguments, name = line.split_account()
    subcommand, _, rest = arguments.partition(" ")
    if subcommand.lower() == "cancel":
        return previews.funds_preview(await funds_commands.preview_recall(user, rest.strip(), name))
    try:
        return views.movements(*await funds_commands.movements(user, arguments, name), line, user.preferences.time_zone)
    except DepositUserRequired as question:
        return Screen([str(question)], awaits=("/movements", f"on {question.account_name}"))


async def funding(user: User, line: CommandLine, funds_commands: FundsCommands) -> Screen:
    bare_name, name = line.split_account()
    return views.funding(
        *await funds_commands.funding(user, name or bare_name or None), line, user.preferences.time_zone
    )
