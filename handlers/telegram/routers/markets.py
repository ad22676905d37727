"""Handles /price, /book, /chart, /watch and /unwatch."""

import re
from functools import partial

from aiogram import Router

from botsvc.domain.accounts import User
from botsvc.domain.errors import Refusal
from botsvc.domain.markets import MarketKind
from botsvc.parsing.chat.price_alerts import candle_length, read_candle_length, read_price_alert
from botsvc.parsing.market_names import read_market
from botsvc.services.market_data.price_alerts import PriceAlertMonitor
from botsvc.services.market_data.queries import MarketQueries
from botsvc.services.portfolio.overview import Overview
from handlers.pictures.candles import draw_candles
from handlers.pictures.render_thread import render_in_thread
from handlers.telegram.command_line import CommandLine
from handlers.telegram.routing import by_name, routes
from handlers.telegram.screen import Screen
from handlers.telegram.views import markets as views
from handlers.telegram.views import previews
from handlers.telegram.views import price_alerts as alert_views


def router() -> Router:
    return routes(by_name(price, book, chart, watch, unwatch))


async def price(user: User, line: CommandLine, market_queries: MarketQueries, overview: Overview) -> Screen:
    market, source = line.split_account()
    if not market:
        return await _ask_market(user, line, overview)
    return views.prices(await market_queries.prices(user, read_market(market), source))


async def book(user: User, line: CommandLine, market_queries: MarketQueries, overview: Overview) -> Screen:
    market, source = line.split_account()
    if not market:
        return await _ask_market(user, line, overview)
    return views.book(*await market_queries.book(user, read_market(market), source), user.preferences.time_zone)


async def chart(user: User, line: CommandLine, market_queries: MarketQueries, overview: Overview) -> Screen:
    """Draw a market's candles, hourly by default, with lines at the user's own positions and orders."""
    arguments, source = line.split_account()
    if not arguments:
        return await _ask_market(user, line, overview)
    market, _, rest = re.sub(r"\s*/\s*", "/", " ".join(arguments.split())).partition(" ")
    length = read_candle_length(rest or "1h")
    listing, candles, lengths = await market_queries.candles(user, read_market(market), length, source)
    user_levels = await market_queries.chart_levels(user, listing.pair)
    title = f"{listing.pair.symbol} · {candle_length(length)} · {listing.title}"
    picture = await render_in_thread(
        partial(draw_candles, title, candles, views.levels(user_levels), user.preferences.time_zone)
    )
    return views.chart(
        listing, picture, user_levels, [each for each in lengths if each != length], user.preferences.zone
    )


async def watch(user: User, line: CommandLine, price_alert_monitor: PriceAlertMonitor, overview: Overview) -> Screen:
    """List price alerts or add one, asking for whatever is missing."""
    arguments, source = line.split_account()
    if arguments.lower() in ("", "list"):
        return alert_views.alert_list(await price_alert_monitor.of_user(user), line)
    if arguments.lower() == "new":
        return await _ask_market(user, line, overview)
    alert = read_price_alert(arguments)
    if alert is None:
        return alert_views.ask_level(arguments, source)
    return alert_views.added(await price_alert_monitor.add(user, alert, source))


async def unwatch(user: User, line: CommandLine, price_alert_monitor: PriceAlertMonitor) -> Screen:
    """Remove a price alert by its number, and list those that remain."""
    if number := re.fullmatch(r"[w#]?([0-9]{1,18})", line.arguments, re.IGNORECASE):
        await price_alert_monitor.remove(user, int(number[1]))
    elif line.arguments:
        raise Refusal("/unwatch takes the number of a price alert. /watch lists them.")
    return alert_views.alert_list(await price_alert_monitor.of_user(user), CommandLine("watch", ""))


async def _ask_market(user: User, line: CommandLine, overview: Overview) -> Screen:
    return previews.ask_market(line.command, await overview.suggest_markets(user, MarketKind.SPOT, None))
