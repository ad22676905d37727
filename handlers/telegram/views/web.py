"""Renders /web, and the notes that go with any link to the web pages."""

from aiogram.types import InlineKeyboardButton, WebAppInfo
from aiogram.utils.formatting import Bold

from botsvc.domain.amounts import duration
from botsvc.domain.web_auth import GrantPurpose
from handlers.addresses import Addresses
from handlers.telegram.screen import Node, Screen

NEEDS_HTTPS = "It needs a BOTSVC_PUBLIC_URL that starts with https://."
NO_DASHBOARD = Screen([f"The dashboard is off, because others on the way could read it. {NEEDS_HTTPS}"])


def dashboard(token: str, addresses: Addresses) -> Screen:
    lines: list[Node] = [
        Bold("Your dashboard"),
        "Balances, positions, orders, profit and the signal log, and a builder for TradingView alerts.",
        "",
        "Tap the button, or open this link in any browser:" if addresses.fits_a_button else "Open this link:",
        addresses.login(token),
        *link_conditions(GrantPurpose.LOGIN, addresses),
    ]
    open_button = InlineKeyboardButton(text="Open the dashboard", web_app=WebAppInfo(url=addresses.mini_app))
    return Screen(lines, [[open_button]] if addresses.fits_a_button else [])


def link_conditions(purpose: GrantPurpose, addresses: Addresses) -> list[str]:
    """Return notes on a one-time link: how long it lasts, and whether it opens only on this machine."""
    notes = [f"The link works once, within {duration(purpose.lifetime.total_seconds())}. Give it to nobody."]
    if addresses.is_loopback:
        notes.append("It opens only on the machine that runs the bot. Others need an HTTPS BOTSVC_PUBLIC_URL.")
    return notes
