"""Renders /balance."""

from collections.abc import Iterator, Sequence

from aiogram.utils.formatting import Bold, Text

from botsvc.domain.amounts import ZERO
from botsvc.domain.markets import MarketKind
from botsvc.domain.preferences import CURRENCIES
from botsvc.services.portfolio.balances import Wallet
from handlers.telegram.buttons import command_buttons, paged
from handlers.telegram.command_line import CommandLine
from handlers.telegram.screen import Node, Screen
from handlers.telegram.views import phrases

_PAGE_SIZE = 30


def balances(wallets: Sequence[Wallet], currency: str, account_name: str | None, line: CommandLine) -> Screen:
    """Show the totals in `currency`, then one page of balances grouped by wallet."""
    entries = [(_title(wallet), entry) for wallet in wallets for entry in _entries(wallet, currency)]
    shown, page_buttons = paged(entries, line, _PAGE_SIZE)
    lines = [*_totals(wallets, currency)]
    for index, (title, entry) in enumerate(shown):
        if index == 0 or title != shown[index - 1][0]:
            lines += ["", Bold(title)]
        lines.append(entry)
    on_account = f" on {account_name}" if account_name else ""
    others = {f"In {each}": f"/balance {each}{on_account}" for each in CURRENCIES if each != currency}
    more = command_buttons({"Profit": f"/pnl{on_account}", "History": f"/history{on_account}", "Funds": "/funds"})
    return Screen(lines, [*page_buttons, *command_buttons(others, in_place=True), *more])


def _totals(wallets: Sequence[Wallet], currency: str) -> Iterator[Node]:
    """Yield the real and paper totals, noting when one leaves out an unread wallet or an unpriced asset."""
    for is_paper, name in ((False, "Total"), (True, "Paper total")):
        if group := [wallet for wallet in wallets if wallet.is_paper is is_paper]:
            total = sum((value for wallet in group for value in wallet.values.values()), ZERO)
            is_complete = not any(wallet.failure or len(wallet.values) < len(wallet.balances) for wallet in group)
            yield Text(Bold(f"{name}: {total:,.2f} {currency}"), "" if is_complete else ", without what is marked ⚠️")
    if any(wallet.kind is MarketKind.PERPETUAL for wallet in wallets):
        yield "Open profit and loss is not in it: see /positions."


def _title(wallet: Wallet) -> str:
    return phrases.account(wallet.account) + (", futures wallet" if wallet.kind is MarketKind.PERPETUAL else "")


def _entries(wallet: Wallet, currency: str) -> Iterator[Node]:
    if not wallet.balances:
        yield f"⚠️ {wallet.failure}" if wallet.failure else "No funds."
    for balance in wallet.balances:
        value = wallet.values.get(balance.asset)
        worth = " · ⚠️ no price" if value is None else f" ≈ {value:,.2f} {currency}" * (balance.asset != currency)
        yield Text(phrases.balance(balance), worth)
