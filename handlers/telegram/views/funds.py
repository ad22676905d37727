"""Transfers, loans, deposits, withdrawals and funding."""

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

_PAGE = 10
# Enough to tell loans apart, and short enough for a button.
_ID_START = 13
_MENU = {
    "transfer": "Transfer",
    "lend": "Lending",
    "deposit": "Deposit address",
    "movements": "Deposits and withdrawals",
    "funding": "Funding paid",
}


def menu(abilities: Sequence[str]) -> Screen:
    lead = "What would you like to do?" if abilities else "Your exchanges' APIs offer no way to move or follow funds."
    return Screen(
        [f"{lead} I never start a withdrawal."],
        command_buttons({_MENU[each]: f"/{each}" for each in abilities}, per_row=2),
    )


def ask_direction(amount: str, name: str | None) -> Screen:
    ways = {"Spot → futures": "to futures wallet", "Futures → spot": "to spot wallet"}
    hint = Text("For a sub-account, write ", Code("/transfer 100 usdt from main to sub"), ", with names or ids.")
    options = {label: f"/transfer {amount} {way} {_on(name)}" for label, way in ways.items()}
    return Screen(["Which way?", hint], command_buttons(options, in_place=True))


def ask_amount(head: str, tail: str) -> Screen:
    question = Text("How much? Type it with its coin, such as ", Code("100 usdt"), " or ", Code("all usdt"), ".")
    return Screen([question], awaits=(head, tail))


def ask_days(amount: str, name: str | None) -> Screen:
    options = {f"{days} days": f"/lend {amount} for {days} {_on(name)}" for days in (7, 30)}
    return Screen(
        ["For how many days?"], command_buttons(options, in_place=True), awaits=(f"/lend {amount} for", _on(name))
    )


def ask_asset(name: str | None) -> Screen:
    options = {asset: f"/deposit {asset} {_on(name)}" for asset in ("USDT", "BTC", "ETH")}
    return Screen(
        ["Which coin? Type its name, or tap one."],
        command_buttons(options, in_place=True),
        awaits=("/deposit", _on(name)),
    )


def loans(label: AccountLabel, found: Sequence[Loan], line: CommandLine, zone: tzinfo) -> Screen:
    shown, turns = paged(sorted(found, key=lambda loan: not loan.is_open), line, _PAGE)
    lines: list[Node] = [Bold(f"Loans from {phrases.account(label)}"), *([] if found else ["None yet."])]
    rows: list[Row] = []
    for loan in shown:
        amount = f"{exact(loan.amount)} {loan.asset}"
        rate = f"{exact(loan.daily_percent)}% a day" if loan.daily_percent else None
        state = (f"until {_when(loan.ends_at, zone)}" if loan.ends_at else "open") if loan.is_open else "settled"
        lines.append(" · ".join(filter(None, [amount, rate, state])))
        if loan.is_open:
            rows += command_buttons({f"Settle {amount}": f"/lend settle {loan.id[:_ID_START]} on {label.name}"})
    return Screen(lines, [*rows, *turns, *command_buttons({"Lend": f"/lend new on {label.name}"})])


def addresses(label: AccountLabel, found: Sequence[DepositAddress]) -> Screen:
    lines: list[Node] = [Bold(f"Deposit to {phrases.account(label)}")]
    for each in found:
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
    return Screen([*lines, "", advice if found else "It has no network for that coin."])


def movements(label: AccountLabel, found: Sequence[Movement], line: CommandLine, zone: tzinfo) -> Screen:
    shown, turns = paged(found, line, _PAGE)
    lines: list[Node] = [
        Bold(f"Deposits and withdrawals of {phrases.account(label)}"),
        *([] if found else ["None yet."]),
    ]
    for each in shown:
        parts = [f"{_kind(each)} of {_amount(each)}", each.progress, _when(each.at, zone) if each.at else None]
        lines.append(" · ".join(filter(None, parts)))
    return Screen(lines, [*(row for each in shown for row in _recall(label, each)), *turns])


def funding(label: AccountLabel, payments: Sequence[FundingPayment], line: CommandLine, zone: tzinfo) -> Screen:
    totals: dict[str, Decimal] = defaultdict(Decimal)
    for each in payments:
        totals[each.pair.quote] += each.amount
    shown, turns = paged(payments[::-1], line, _PAGE)
    lines: list[Node] = [Bold(f"Funding on {phrases.account(label)}, in the last {FUNDING_DAYS} days")]
    lines += [f"In all: {_paid(amount, currency)}" for currency, amount in totals.items()] or ["None."]
    lines += [f"{_when(each.at, zone)} · {each.pair.symbol} · {_paid(each.amount, each.pair.quote)}" for each in shown]
    return Screen(lines, turns)


def moved(event: FundsMoved) -> Screen:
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


def movement_seen(event: MovementDetected) -> Screen:
    each = event.movement
    lines: list[Node] = [
        phrases.headline("📥" if each.is_deposit else "📤", f"{_kind(each)} {each.progress}", _amount(each))
    ]
    if not each.is_deposit and each.progress in (MovementStatus.PENDING, MovementStatus.DONE):
        lines += [Text("To ", Code(each.address))] if each.address else []
        lines.append("I never start one. If you did not either, secure your exchange account now.")
    return Screen([*lines, phrases.account(event.account)], _recall(event.account, each))


def _recall(label: AccountLabel, movement: Movement) -> list[Row]:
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


def _paid(amount: Decimal, currency: str) -> str:
    return f"{'paid' if amount < 0 else 'received'} {money(abs(amount))} {currency}"


def _when(at: datetime, zone: tzinfo) -> str:
    return f"{at.astimezone(zone):%d %b %H:%M}"


def _on(name: str | None) -> str:
    return f"on {name}" if name else ""
