"""/positions, and the questions that lead to a change of one."""

from collections.abc import Iterator, Sequence

from aiogram.utils.formatting import Bold, Code, Text

from botsvc.domain.accounts import Account
from botsvc.domain.amounts import approximate, exact, money
from botsvc.domain.intents import ExitType, MarginMode
from botsvc.domain.liquidation import forced_close_price
from botsvc.domain.markets import MarketKind
from botsvc.services.commands.positions import Portfolio, PositionDetails
from handlers.telegram.buttons import command_buttons, paged
from handlers.telegram.command_line import CommandLine
from handlers.telegram.screen import Node, Row, Screen
from handlers.telegram.views import phrases

_PAGE = 3
_CHOICES = 20
COMMANDS = {ExitType.STOP_LOSS: "sl", ExitType.TAKE_PROFIT: "tp"}


def portfolio(shown: Portfolio, line: CommandLine) -> Screen:
    gaps = [
        f"⚠️ {phrases.account(label)} could not be read, so it may have positions. {why}" for label, why in shown.unread
    ]
    if not shown.holdings:
        return Screen(gaps or ["No open positions. /long or /short opens one."])
    ordered = sorted(shown.holdings, key=lambda each: -(each.risk.percent if each.risk else 0))
    page, turns = paged(ordered, line, _PAGE)
    lines = [line for holding in page for line in ("", *_details(holding))]
    rows = [row for holding in page for row in _actions(holding, named=len(page) > 1)]
    return Screen([*lines[1:], *([""] if gaps else []), *gaps], [*rows, *turns])


def ask_position(holdings: Sequence[PositionDetails], command: str, rest: str) -> Screen:
    options = {}
    for each in holdings[:_CHOICES]:
        number = f"p{each.position.id}"
        options[f"{number} {phrases.position(each.position)} · {each.label.name}"] = f"/{command} {number} {rest}"
    return Screen(["Which position?"], command_buttons(options, per_row=1, in_place=True))


def ask_margin(holding: PositionDetails, way: str | None) -> Screen:
    head, position = f"/margin p{holding.position.id}", holding.position
    lines: list[Node] = [Bold(f"Your {phrases.position(position)}"), _margin(holding)]
    if way is None:
        return Screen(
            lines, command_buttons({"Add margin": f"{head} add", "Remove margin": f"{head} remove"}, in_place=True)
        )
    return Screen([*lines, f"How much {position.terms.currency} should I {way}?"], awaits=(f"{head} {way}", ""))


def ask_exit(holding: PositionDetails, exit_: ExitType) -> Screen:
    position = holding.position
    head, mark = (
        f"/{COMMANDS[exit_]} p{position.id}",
        f", and the mark is {approximate(holding.mark)}" if holding.mark else "",
    )
    lines: list[Node] = [
        f"Your {phrases.position(position)} was entered at {approximate(position.entry)}{mark}.",
        Text(f"Type the {exit_.words} as a price, or as a distance from the entry such as ", Code("2%"), "."),
    ]
    return Screen(
        lines,
        command_buttons({level: f"{head} {level}" for level in ("1%", "2%", "5%")}, in_place=True),
        awaits=(head, ""),
    )


def ask_trail(holding: PositionDetails) -> Screen:
    head = f"/trail p{holding.position.id}"
    options = command_buttons({level: f"{head} {level}" for level in ("1%", "2%", "5%")}, in_place=True)
    return Screen(
        [f"How far behind the price should the stop of your {phrases.position(holding.position)} follow?"],
        options,
        awaits=(head, ""),
    )


def default_terms(account: Account, exchange_title: str) -> Screen:
    options = ("1x", "3x", "5x", "10x", "isolated", "cross", "USDT", "INR")
    lines: list[Node] = [
        Text(
            f"New positions on {account.name} ({exchange_title}) use ",
            Bold(phrases.terms_of(account.terms)),
            f", margined in {account.terms.currency}.",
        ),
        "An open position keeps its own, and an order can name others, as in /long BTCUSDT 0.01 5x cross.",
    ]
    return Screen(
        lines,
        command_buttons({each: f"/leverage {each} on {account.name}" for each in options}, per_row=4, in_place=True),
    )


def _details(holding: PositionDetails) -> Iterator[Node]:
    position, mark, risk = holding.position, holding.mark, holding.risk
    pair = position.ref.pair
    yield Text(Code(f"p{position.id}"), " ", Bold(phrases.position(position)), f" · {phrases.account(holding.label)}")
    yield f"Entry {approximate(position.entry)} · mark {approximate(mark) if mark else 'not known'}"
    if mark:
        yield phrases.profit_or_loss(position.profit(mark), pair)
    yield _margin(holding)
    if position.terms.mode is MarginMode.CROSS:
        yield (
            f"Cross margin can lose {money(risk.cushion)} {pair.quote} more; {risk.percent:.0f}% is gone."
            if risk
            else "⚠️ Its cross margin could not be read."
        )
    elif pair.kind is MarketKind.PERPETUAL:
        end = forced_close_price(position)
        way = f", {risk.percent:.0f}% of the way there" if risk and risk.from_entry else ""
        yield f"Liquidation {approximate(end)}{phrases.distance(end, mark)}{way}" if end else "No liquidation price"
    for exit_ in ExitType:
        name = "Trailing stop" if exit_ is ExitType.STOP_LOSS and position.trailing else exit_.words.capitalize()
        if exit_ in position.bracket:
            yield f"{name} {exact(position.bracket[exit_])}{phrases.distance(position.bracket[exit_], mark)}"
    for stop in holding.emulated_stops:
        yield f"Held by me while I run: {phrases.held_stop(stop)}"
    if position.being_liquidated:
        yield "🚨 The exchange is liquidating it."


def _margin(holding: PositionDetails) -> str:
    position = holding.position
    return f"Margin {phrases.margin(position.margin, position)} · {phrases.terms_of(position.terms)}"


def _actions(holding: PositionDetails, named: bool) -> list[Row]:
    number = f"p{holding.position.id}"
    lead = f"{number}: " if named else ""
    shares = ("25%", "50%", "all") if holding.capabilities.closes_part else ("all",)
    changes = {f"{lead}{exit_.words.capitalize()}": f"/{command} {number}" for exit_, command in COMMANDS.items()}
    changes[f"{lead}Trail"] = f"/trail {number}"
    if holding.capabilities.changes_margin and holding.position.terms.mode is MarginMode.ISOLATED:
        changes[f"{lead}Margin"] = f"/margin {number}"
    return [
        *command_buttons({f"{lead}Close {share}": f"/close {number} {share}" for share in shares}),
        *command_buttons(changes, per_row=2),
    ]
