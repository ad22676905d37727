"""Renders transfers, loans, deposits, withdrawals and funding payments."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime, tzinfo
from decimal import Decimal

from aiogram.utils.formatting import Bold, Code, Text

from botsvc.domain.accounts import AccountLabel
from botsvc.domain.amounts import exact, money
from botsvc.domain.events import FundsMoved, MovementDetected
from botsvc.domain.funds import DepositAddress, FundingPayment, Loan, Movement, MovementStatus
from botsvc.services.commands.funds import FUNDING_DAYS
from handlers.telegram.buttons import command_buttons, paged
from handlers.telegram.command_line import CommandLine
from handlers.telegram.screen import Node, Row, Screen
from handlers.telegram.views import phrases

_PAGE_SIZE = 10
# Long enough to identify a loan, and short enough for a button's callback data.
_LOAN_ID_PREFIX_LENGTH = 13
_MENU = {
    "transfer": "Transfer",
    "lend": "Lending",
    "deposit": "Deposit address",
    "movements": "Deposits and withdrawals",
    "funding": "Funding paid",
}


def menu(commands: Sequence[str]) -> Screen:
    """Show a button for each funds command that the user's exchanges support."""
    lead = "What would you like to do?" if commands else "Your exchanges' APIs offer no way to move or follow funds."
    return Screen(
        [f"{lead} I never start a withdrawal."],
        command_buttons({_MENU[each]: f"/{each}" for each in commands}, per_row=2),
    )


def ask_direction(amount: str, name: str | None) -> Screen:
    directions = {"Spot → futures": "to futures wallet", "Futures → spot": "to spot wallet"}
    hint = Text("For a sub-account, write ", Code("/transfer 100 usdt from main to sub"), ", with names or ids.")
    options = {label: f"/transfer {amount} {direction} {_on_account(name)}" for label, direction in directions.items()}
    return Screen(["Which way?", hint], command_buttons(options, in_place=True))


def ask_amount(head: str, tail: str) -> Screen:
    """Ask for an amount, which is put between `head` and `tail` to make the command."""
    question = Text("How much? Type it with its coin, such as ", Code("100 usdt"), " or ", Code("all usdt"), ".")
    return Screen([question], awaits=(head, tail))


def ask_days(amount: str, name: str | None) -> Screen:
    options = {f"{days} days": f"/lend {amount} for {days} {_on_account(name)}" for days in (7, 30)}
    return Screen(
        ["For how many days?"],
        command_buttons(options, in_place=True),
        awaits=(f"/lend {amount} for", _on_account(name)),
    )


def ask_asset(name: str | None) -> Screen:
    options = {asset: f"/deposit {asset} {_on_account(name)}" for asset in ("USDT", "BTC", "ETH")}
    return Screen(
        ["Which coin? Type its name, or tap one."],
        command_buttons(options, in_place=True),
        awaits=("/deposit", _on_account(name)),
    )


def loans(label: AccountLabel, all_loans: Sequence[Loan], line: CommandLine, zone: tzinfo) -> Screen:
    """List an account's loans, open ones first, with buttons to settle them."""
    shown, page_buttons = paged(sorted(all_loans, key=lambda loan: not loan.is_open), line, _PAGE_SIZE)
    lines: list[Node] = [Bold(f"Loans from {phrases.account(label)}"), *([] if all_loans else ["None yet."])]
    rows: list[Row] = []
    for loan in shown:
        amount = f"{exact(loan.amount)} {loan.asset}"
        rate = f"{exact(loan.daily_percent)}% a day" if loan.daily_percent else None
        state = (f"until {_format_time(loan.ends_at, zone)}" if loan.ends_at else "open") if loan.is_open else "settled"
        lines.append(" · ".join(filter(None, [amount, rate, state])))
        if loan.is_open:
            rows += command_buttons(
                {f"Settle {amount}": f"/lend settle {loan.id[:_LOAN_ID_PREFIX_LENGTH]} on {label.name}"}
            )
    return Screen(lines, [*rows, *page_buttons, *command_buttons({"Lend": f"/lend new on {label.name}"})])


def addresses(label: AccountLabel, deposit_addresses: Sequence[DepositAddress]) -> Screen:
    lines: list[Node] = [Bold(f"Deposit to {phrases.account(label)}")]
    for each in deposit_addresses:
        lines += [
            "",
            Bold(f"{each.asset} on {each.network}"),
            Code(each.address) if each.address else "Closed for now.",
        ]
        if each.address and each.memo:
            lines.append(Text("⚠️ A deposit without this memo is lost: ", Code(each.memo)))
        if each.address and each.minimum:
            lines.append(f"Send at least {exact(each.minimum)} {each.asset}.")
    advice = "Use exactly that network. Check the address in the exchange's app before a large deposit."
    return Screen([*lines, "", advice if deposit_addresses else "It has no network for that coin."])


def movements(label: AccountLabel, all_movements: Sequence[Movement], line: CommandLine, zone: tzinfo) -> Screen:
    """List deposits and withdrawals, with buttons for the withdrawals that can still be cancelled."""
    shown, page_buttons = paged(all_movements, line, _PAGE_SIZE)
    lines: list[Node] = [
        Bold(f"Deposits and withdrawals of {phrases.account(label)}"),
        *([] if all_movements else ["None yet."]),
    ]
    for movement in shown:
        parts = [
            f"{_kind(movement)} of {_amount(movement)}",
            movement.progress,
            _format_time(movement.at, zone) if movement.at else None,
        ]
        lines.append(" · ".join(filter(None, parts)))
    return Screen(lines, [*(row for movement in shown for row in _cancel_buttons(label, movement)), *page_buttons])


def funding(label: AccountLabel, payments: Sequence[FundingPayment], line: CommandLine, zone: tzinfo) -> Screen:
    """Show funding totals by currency, then the payments, latest first."""
    totals: dict[str, Decimal] = defaultdict(Decimal)
    for each in payments:
        totals[each.pair.quote] += each.amount
    shown, page_buttons = paged(payments[::-1], line, _PAGE_SIZE)
    lines: list[Node] = [Bold(f"Funding on {phrases.account(label)}, in the last {FUNDING_DAYS} days")]
    lines += [f"In all: {_paid_or_received(amount, currency)}" for currency, amount in totals.items()] or ["None."]
    lines += [
        f"{_format_time(each.at, zone)} · {each.pair.symbol} · {_paid_or_received(each.amount, each.pair.quote)}"
        for each in shown
    ]
    return Screen(lines, page_buttons)


def moved(event: FundsMoved) -> Screen:
    """Report a funds operation as done, as only requested, or as of unknown outcome."""
    lines: list[Node]
    if event.doubt:
        advice = "It may or may not have been done, and I will not send it again. Check on the exchange."
        lines = [phrases.headline("❓", "Unknown", event.asked), f"{event.doubt} {advice}"]
    elif event.is_certain:
        lines = [phrases.headline("💸", "Done", event.asked)]
    else:
        lines = [
            phrases.headline("💸", "Asked", event.asked),
            "I will tell you when the exchange shows it as cancelled.",
        ]
    return Screen([*lines, phrases.account(event.account)])


def movement_detected(event: MovementDetected) -> Screen:
    """Report a deposit or withdrawal detected on the exchange."""
    movement = event.movement
    lines: list[Node] = [
        phrases.headline(
            "📥" if movement.is_deposit else "📤", f"{_kind(movement)} {movement.progress}", _amount(movement)
        )
    ]
    if not movement.is_deposit and movement.progress in (MovementStatus.PENDING, MovementStatus.DONE):
        lines += [Text("To ", Code(movement.address))] if movement.address else []
        lines.append("I never start one. If you did not either, secure your exchange account now.")
    return Screen([*lines, phrases.account(event.account)], _cancel_buttons(event.account, movement))


def _cancel_buttons(label: AccountLabel, movement: Movement) -> list[Row]:
    text = f"Cancel withdrawing {exact(movement.amount)} {movement.asset}"
    return (
        command_buttons({text: f"/movements cancel {movement.id} on {label.name}"}) if movement.can_be_cancelled else []
    )


def _kind(movement: Movement) -> str:
    return "Deposit" if movement.is_deposit else "Withdrawal"


def _amount(movement: Movement) -> str:
    network = f" on {movement.network}" if movement.network else ""
    return f"{exact(movement.amount)} {movement.asset}{network}" + (
        f", fee {exact(movement.fee)}" if movement.fee else ""
    )


def _paid_or_received(amount: Decimal, currency: str) -> str:
    return f"{'paid' if amount < 0 else 'received'} {money(abs(amount))} {currency}"


def _format_time(at: datetime, zone: tzinfo) -> str:
    return f"{at.astimezone(zone):%d %b %H:%M}"


def _on_account(name: str | None) -> str:
    return f"on {name}" if name else ""
