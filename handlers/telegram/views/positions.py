"""Renders /positions and /leverage, and the questions asked before a position is changed."""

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

_PAGE_SIZE = 3
_MAX_CHOICES = 20
COMMANDS = {ExitType.STOP_LOSS: "sl", ExitType.TAKE_PROFIT: "tp"}


def portfolio(result: Portfolio, line: CommandLine) -> Screen:
    """List open positions, riskiest first, with buttons to manage them and notes on unreadable accounts."""
    warnings = [
        f"⚠️ {phrases.account(label)} could not be read, so it may have positions. {why}" for label, why in result.unread
    ]
    if not result.holdings:
        return Screen(warnings or ["No open positions. /long or /short opens one."])
    ordered = sorted(result.holdings, key=lambda each: -(each.risk.percent if each.risk else 0))
    page, page_buttons = paged(ordered, line, _PAGE_SIZE)
    lines = [line for details in page for line in ("", *_position_lines(details))]
    rows = [row for details in page for row in _position_buttons(details, show_id=len(page) > 1)]
    return Screen([*lines[1:], *([""] if warnings else []), *warnings], [*rows, *page_buttons])


def ask_position(candidates: Sequence[PositionDetails], command: str, rest: str) -> Screen:
    """Ask which position is meant. Each button reruns `command` on one of them, with the arguments `rest`."""
    options = {}
    for each in candidates[:_MAX_CHOICES]:
        selector = f"p{each.position.id}"
        options[f"{selector} {phrases.position(each.position)} · {each.label.name}"] = f"/{command} {selector} {rest}"
    return Screen(["Which position?"], command_buttons(options, per_row=1, in_place=True))


def ask_margin(details: PositionDetails, action: str | None) -> Screen:
    """Ask how much margin to "add" or "remove" or, if `action` is None, which of the two to do."""
    head, position = f"/margin p{details.position.id}", details.position
    lines: list[Node] = [Bold(f"Your {phrases.position(position)}"), _margin_line(details)]
    if action is None:
        return Screen(
            lines, command_buttons({"Add margin": f"{head} add", "Remove margin": f"{head} remove"}, in_place=True)
        )
    return Screen([*lines, f"How much {position.terms.currency} should I {action}?"], awaits=(f"{head} {action}", ""))


def ask_exit(details: PositionDetails, exit_: ExitType) -> Screen:
    position = details.position
    head, mark = (
        f"/{COMMANDS[exit_]} p{position.id}",
        f", and the mark is {approximate(details.mark)}" if details.mark else "",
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


def ask_trail(details: PositionDetails) -> Screen:
    head = f"/trail p{details.position.id}"
    options = command_buttons({level: f"{head} {level}" for level in ("1%", "2%", "5%")}, in_place=True)
    return Screen(
        [f"How far behind the price should the stop of your {phrases.position(details.position)} follow?"],
        options,
        awaits=(head, ""),
    )


def default_margin_settings(account: Account, exchange_title: str) -> Screen:
    """Show the margin settings of an account's new positions, with buttons to change them."""
    options = ("1x", "3x", "5x", "10x", "isolated", "cross", "USDT", "INR")
    lines: list[Node] = [
        Text(
            f"New positions on {account.name} ({exchange_title}) use ",
            Bold(phrases.margin_settings(account.terms)),
            f", margined in {account.terms.currency}.",
        ),
        "An open position keeps its own, and an order can name others, as in /long BTCUSDT 0.01 5x cross.",
    ]
    return Screen(
        lines,
        command_buttons({each: f"/leverage {each} on {account.name}" for each in options}, per_row=4, in_place=True),
    )


def _position_lines(details: PositionDetails) -> Iterator[Node]:
    position, mark, risk = details.position, details.mark, details.risk
    pair = position.ref.pair
    yield Text(Code(f"p{position.id}"), " ", Bold(phrases.position(position)), f" · {phrases.account(details.label)}")
    yield f"Entry {approximate(position.entry)} · mark {approximate(mark) if mark else 'not known'}"
    if mark:
        yield phrases.profit_or_loss(position.profit(mark), pair)
    yield _margin_line(details)
    if position.terms.mode is MarginMode.CROSS:
        yield (
            f"Cross margin can lose {money(risk.cushion)} {pair.quote} more; {risk.percent:.0f}% is gone."
            if risk
            else "⚠️ Its cross margin could not be read."
        )
    elif pair.kind is MarketKind.PERPETUAL:
        liquidation = forced_close_price(position)
        progress = f", {risk.percent:.0f}% of the way there" if risk and risk.from_entry else ""
        yield (
            f"Liquidation {approximate(liquidation)}{phrases.distance(liquidation, mark)}{progress}"
            if liquidation
            else "No liquidation price"
        )
    for exit_ in ExitType:
        name = "Trailing stop" if exit_ is ExitType.STOP_LOSS and position.trailing else exit_.words.capitalize()
        if exit_ in position.bracket:
            yield f"{name} {exact(position.bracket[exit_])}{phrases.distance(position.bracket[exit_], mark)}"
    for stop in details.emulated_stops:
        yield f"Held by me while I run: {phrases.emulated_stop(stop)}"
    if position.being_liquidated:
        yield "🚨 The exchange is liquidating it."


def _margin_line(details: PositionDetails) -> str:
    position = details.position
    return f"Margin {phrases.margin(position.margin, position)} · {phrases.margin_settings(position.terms)}"


def _position_buttons(details: PositionDetails, show_id: bool) -> list[Row]:
    """Return a position's buttons. `show_id` puts its id in the labels, for a page with several positions."""
    selector = f"p{details.position.id}"
    prefix = f"{selector}: " if show_id else ""
    shares = ("25%", "50%", "all") if details.capabilities.closes_part else ("all",)
    changes = {f"{prefix}{exit_.words.capitalize()}": f"/{command} {selector}" for exit_, command in COMMANDS.items()}
    changes[f"{prefix}Trail"] = f"/trail {selector}"
    if details.capabilities.changes_margin and details.position.terms.mode is MarginMode.ISOLATED:
        changes[f"{prefix}Margin"] = f"/margin {selector}"
    return [
        *command_buttons({f"{prefix}Close {share}": f"/close {selector} {share}" for share in shares}),
        *command_buttons(changes, per_row=2),
    ]
