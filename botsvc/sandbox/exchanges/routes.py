"""Route definitions for the simulated exchanges.

Each route names an operation, by which tests count its requests and inject faults into them.
"""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from aiohttp import web

from botsvc.sandbox.exchanges.model import SimAccount

OPERATIONS = frozenset(
    {"markets", "ticker", "book", "balances", "place", "cancel", "amend", "order", "list", "trades", "time"}
    | {"perp_markets", "perp_instrument", "perp_book", "marks", "positions", "wallets", "cross_details", "transactions"}
    | {"perp_place", "perp_cancel", "perp_amend", "perp_list", "perp_order", "perp_trades"}
    | {"leverage", "margin_type", "add_margin", "remove_margin", "exit", "tpsl"}
    | {"margin_place", "margin_list", "margin_order", "margin_cancel", "margin_exit", "margin_edit", "margin_funds"}
    | {"candles", "public_trades", "perp_candles", "perp_public_trades", "perp_stats", "otc_price"}
    | {"batch", "history", "deposits", "user", "transfer", "sub_transfer", "wallet_transactions"}
    | {"loans", "lend", "settle"}
)


@dataclass(frozen=True)
class SignedCall:
    """An authenticated request, with its body and the account that signed it."""

    request: web.Request
    body: bytes
    account: SimAccount


@dataclass(frozen=True)
class PublicRoute:
    """A route that needs no authentication."""

    path: str
    operation: str
    handler: Callable[[web.Request], Awaitable[web.Response]]
    method: str = "GET"


@dataclass(frozen=True)
class SignedRoute:
    """A route that needs a signed request, and may have a rate limit of its own."""

    method: str
    path: str
    operation: str
    handler: Callable[[SignedCall], Awaitable[web.Response]]
    calls_per_minute: int | None = None


Route = PublicRoute | SignedRoute
