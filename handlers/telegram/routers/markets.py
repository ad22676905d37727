"""/price, /book, /chart and /watch."""

import re
from functools import partial

from aiogram import Router

from botsvc.domain.errors import Refusal
from botsvc.domain.markets import MarketKind
from botsvc.domain.people import User
from botsvc.services.lookout import Lookout
from botsvc.services.market_desk import MarketDesk
from botsvc.services.overview import Overview
from botsvc.signals.market_names import read_market
from botsvc.signals.watch_line import candle_length, read_candle_length, read_watch
from handlers.pictures.candles import draw_candles
from handlers.pictures.painter import paint
from handlers.telegram.line import Line
from handlers.telegram.routing import by_name, routes
from handlers.telegram.screen import Screen
from handlers.telegram.views import markets as views
from handlers.telegram.views import previews
from handlers.telegram.views import watches as watch_views


def router() -> Router:
    return routes(by_name(price, book, chart, watch, unwatch))


async def price(user: User, line: Line, market_desk: MarketDesk, overview: Overview) -> Screen:
    typed, where = line.split_account()
    if not typed:
        return await _ask_market(user, line, overview)
    return views.prices(await market_desk.prices(user, read_market(typed), where))


async def book(user: User, line: Line, market_desk: MarketDesk, overview: Overview) -> Screen:
    typed, where = line.split_account()
    if not typed:
        return await _ask_market(user, line, overview)
    return views.book(*await market_desk.book(user, read_market(typed), where), user.preferences.time_zone)


async def chart(user: User, line: Line, market_desk: MarketDesk, overview: Overview) -> Screen:
    arguments, where = line.split_account()
    if not arguments:
        return await _ask_market(user, line, overview)
    typed, _, rest = re.sub(r"\s*/\s*", "/", " ".join(arguments.split())).partition(" ")
    length = read_candle_length(rest or "1h")
    listing, candles, lengths = await market_desk.candles(user, read_market(typed), length, where)
    own = await market_desk.own_prices(user, listing.pair)
    title = f"{listing.pair.symbol} · {candle_length(length)} · {listing.title}"
    picture = await paint(partial(draw_candles, title, candles, views.levels(own), user.preferences.time_zone))
    return views.chart(listing, picture, own, [each for each in lengths if each != length], user.preferences.zone)


async def watch(user: User, line: Line, lookout: Lookout, overview: Overview) -> Screen:
    arguments, where = line.split_account()
    if arguments.lower() in ("", "list"):
        return watch_views.listed(await lookout.of_user(user), line)
    if arguments.lower() == "new":
        return await _ask_market(user, line, overview)
    wanted = read_watch(arguments)
    if wanted is None:
        return watch_views.ask_level(arguments, where)
    return watch_views.added(await lookout.add(user, wanted, where))


async def unwatch(user: User, line: Line, lookout: Lookout) -> Screen:
    if number := re.fullmatch(r"[w#]?([0-9]{1,18})", line.arguments, re.IGNORECASE):
        await lookout.remove(user, int(number[1]))
    elif line.arguments:
        raise Refusal("/unwatch takes the number of a price alert. /watch lists them.")
    return watch_views.listed(await lookout.of_user(user), Line("watch", ""))


async def _ask_market(user: User, line: Line, overview: Overview) -> Screen:
    return previews.ask_market(line.command, await overview.suggest_markets(user, MarketKind.SPOT, None))
