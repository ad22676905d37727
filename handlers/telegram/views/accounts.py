"""Renders the screens for linking, listing and disconnecting accounts."""

from collections.abc import Iterator, Sequence

from aiogram.types import InlineKeyboardButton
from aiogram.utils.formatting import Bold, Code, Text

from botsvc.domain.accounts import Account, Health, User
from botsvc.domain.events import AccountLinked
from botsvc.domain.web_auth import GrantPurpose
from botsvc.exchanges.outbound_ip import OutboundAddress
from botsvc.exchanges.ports import Profile
from botsvc.services.users.accounts import Dependants, LinkResult
from handlers.addresses import Addresses
from handlers.telegram.buttons import DisconnectTap, button, command_buttons, paged
from handlers.telegram.command_line import CommandLine
from handlers.telegram.screen import Node, Row, Screen
from handlers.telegram.views import phrases, web
from handlers.telegram.views.disconnect_effects import disconnect_warnings

_PAGE_SIZE = 10
_MAX_BALANCES = 8
_NEXT_STEP_BUTTONS = {"Place an order": "/buy", "Set up TradingView": "/hook new"}
_HEALTH_SUFFIXES = {Health.OK: "", Health.BLIND: " · ⚠️ not answering", Health.KEY_REFUSED: " · 🔑 key refused"}


def exchange_buttons(exchanges: Sequence[Profile]) -> list[Row]:
    return command_buttons({each.title + " (no key)" * each.is_paper: f"/connect {each.name}" for each in exchanges})


def ask_exchange(exchanges: Sequence[Profile]) -> Screen:
    return Screen(["Which exchange do you want to link?"], exchange_buttons(exchanges))


def key_steps(exchange: Profile, address: OutboundAddress) -> list[Node]:
    """Return the instructions for creating an API key on an exchange."""
    guide = exchange.key_guide
    # As code, so that a tap copies it.
    shown = Text("The address is ", Code(address.ip)) if address.ip else address.sentence
    return [
        f"Make an API key in {exchange.where_to_get_a_key}.",
        guide.rights,
        Text(guide.binding, " ", shown),
        *guide.last_steps,
    ]


def ask_key(
    exchange: Profile, name: str | None, form_token: str | None, addresses: Addresses, address: OutboundAddress
) -> Screen:
    """Ask for an API key and secret, through the web form or in the chat.

    Without `form_token` there is no form, and pasting them in the chat is the only way.
    """
    lines: list[Node] = [Bold(f"Link {exchange.title}")]
    steps = key_steps(exchange, address)
    lines += [Text(f"{number}. ", step) for number, step in enumerate(steps, start=1)]
    last = len(steps) + 1
    pasted = Code("KEY SECRET" if name else "NAME KEY SECRET")
    rows: list[Row] = []
    if form_token:
        url = addresses.key_form(form_token)
        lines += [f"{last}. Enter the key and the secret in this form, so that they never pass through Telegram:", url]
        lines += [*web.link_conditions(GrantPurpose.KEY_ENTRY, addresses), "", Text("Or send them here, as ", pasted)]
        rows = [[InlineKeyboardButton(text="Open the key form", url=url)]] if addresses.fits_a_button else []
    else:
        lines += [Text(f"{last}. Send me the key and the secret in one message: ", pasted), ""]
    lines += [] if name else ["NAME is yours to choose, such as main. You may leave it out."]
    lines.append(
        "⚠️ I delete that message at once, and store the key encrypted. It will still have passed through Telegram."
    )
    lines += [] if form_token else [f"A form would avoid that. {web.NEEDS_HTTPS}"]
    return Screen(lines, rows, awaits=(f"/connect {exchange.name} {name or ''}".rstrip(), ""))


def linked_by_form(event: AccountLinked) -> Screen:
    """Report that an account was linked, or its key replaced, through the web form."""
    verb = "Replaced the key of" if event.replaced_key else "Linked"
    lines: list[Node] = [
        Text("🔗 ", Bold(f"{verb} {phrases.account(event.account)}"), " from the key form."),
        Text("If that was not you, send ", Code(f"/disconnect {event.account.name}")),
    ]
    return Screen(lines, command_buttons(_NEXT_STEP_BUTTONS))


def linked(
    result: LinkResult, exchange: Profile, callback_lines: Sequence[Node], address: OutboundAddress | None = None
) -> Screen:
    """Report a newly linked account with its balances.

    `callback_lines` describe its callback URL, if any. A paper account needs no `address`.
    """
    verb = "Replaced the key of" if result.replaced_key else "Linked"
    balances = [phrases.balance(each) for each in sorted(result.balances, key=lambda each: each.asset) if each.total]
    lines: list[Node] = [Text("✅ ", Bold(f"{verb} {result.account.name} ({exchange.title})."))]
    lines += balances[:_MAX_BALANCES] or ["It holds no funds yet."]
    if len(balances) > _MAX_BALANCES:
        lines.append(f"…and {len(balances) - _MAX_BALANCES} more: /balance")
    lines += found_on_linking(result)
    lines += [
        "",
        "Its money is not real. It trades at a real exchange's prices, and pays fees."
        if exchange.is_paper
        else "The key is stored encrypted.",
    ]
    if address:
        rights = "have no withdrawal right, and " * exchange.key_guide.can_choose_rights
        lines.append(f"Where the exchange allows, it should {rights}be bound to this server. {address.sentence}")
    if callback_lines:
        lines += ["", *callback_lines]
    return Screen(lines, command_buttons(_NEXT_STEP_BUTTONS))


def found_on_linking(result: LinkResult) -> Iterator[str]:
    """Yield lines on a newly linked account's open orders and positions, and on markets that could not be read."""
    if result.open_orders:
        yield f"It has {phrases.counted(result.open_orders, 'open order')}: /orders"
    if result.positions:
        yield f"It has {phrases.counted(result.positions, 'open position')}, which I now guard: /positions"
    for kind in result.unread:
        yield f"⚠️ I could not read its {kind.markets}. I keep trying; see /status."


def callback_url(exchange: Profile, token: str, addresses: Addresses) -> list[Node]:
    """Return the lines that show a new callback URL, with a warning if the exchange cannot reach it."""
    lines: list[Node] = [
        f"To hear of fills at once, paste this as the key's callback URL on {exchange.title}. It is shown only now.",
        Code(addresses.callback(exchange.name, token)),
    ]
    if not addresses.is_public:
        lines.append(
            f"⚠️ {exchange.title} cannot reach that address from outside. I also ask for fills every few seconds."
        )
    return lines


def no_callback_url(exchange: Profile) -> list[Node]:
    """Return the lines that explain why callbacks need HTTPS."""
    return [
        f"I ask {exchange.title} for fills every few seconds. Its callbacks would be faster, but they carry a "
        "credential, so they need a BOTSVC_PUBLIC_URL that starts with https://."
    ]


def account_list(user: User, accounts: Sequence[tuple[Account, Profile]], line: CommandLine) -> Screen:
    shown, page_buttons = paged(accounts, line, _PAGE_SIZE)
    lines: list[Node] = [Bold("Your accounts")]
    rows: list[Row] = []
    for account, exchange in shown:
        is_default = account.id == user.default_account_id
        remarks = (" · default" if is_default else "") + _HEALTH_SUFFIXES[account.health]
        lines.append(Text(Code(account.name), f" {exchange.title}{remarks}"))
        actions = {} if is_default or len(accounts) == 1 else {f"Use {account.name}": f"/use {account.name}"}
        rows += command_buttons(actions | {f"Disconnect {account.name}": f"/disconnect {account.name}"})
        if exchange.sends_callbacks:
            rows += command_buttons({f"New callback URL for {account.name}": f"/callback {account.name}"})
    return Screen(lines, [*rows, *page_buttons, *command_buttons({"Link another": "/connect"})])


def ask_account(question: str, line: CommandLine, accounts: Sequence[Account]) -> Screen:
    """Ask which account the line's command should apply to."""
    shown, page_buttons = paged(accounts, line, _PAGE_SIZE)
    options = command_buttons({account.name: f"/{line.command} {account.name}" for account in shown}, in_place=True)
    return Screen([question], [*options, *page_buttons], awaits=(f"/{line.command}", ""))


def default_chosen(account: Account, exchange: Profile) -> Screen:
    return Screen(
        [
            Text(
                "Orders now go to ",
                Bold(f"{account.name} ({exchange.title})"),
                ". For another account, end an order with ",
                Code("on NAME"),
                ".",
            )
        ]
    )


def confirm_disconnect(dependants: Dependants, exchange: Profile) -> Screen:
    account = dependants.account
    effect = (
        "Its paper money and positions are erased." if exchange.is_paper else "I erase its key, and stop watching it."
    )
    lines: list[Node] = [Bold(f"Disconnect {account.name} ({exchange.title})?"), effect]
    lines += disconnect_warnings(dependants)
    confirm = button("Confirm disconnect", DisconnectTap(account_id=account.id))
    return Screen(lines, [[confirm], *command_buttons({"Keep it": "/accounts"}, in_place=True)])


def disconnected(account: Account, exchange: Profile) -> Screen:
    suffix = ", a paper account." if exchange.is_paper else ", and erased its key. Delete the key on the exchange too."
    return Screen([f"Disconnected {account.name}{suffix}"], replaces=True)
