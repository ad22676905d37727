import asyncio
from decimal import Decimal

from botsvc.common.tasks import Tasks
from botsvc.common.timings import Timings
from botsvc.domain.markets import Pair, Quote
from botsvc.services.market_data.mark_prices import MarkFeed
from tests.world import until

BTC = Pair("BTC", "USDT")


class SlowBooks:
    def __init__(self):
        self.asked, self.answering = [], asyncio.Event()

    async def quote(self, pair, _):
        self.asked.append(pair)
        await self.answering.wait()
        return Quote(Decimal(99), Decimal(101))


async def test_slow_reply_does_not_replace_a_newer_mark():
    venue = SlowBooks()
    feed = MarkFeed(venue, Timings(), Tasks())
    asking = asyncio.create_task(feed.fresh([BTC]))
    await until(lambda: venue.asked)
    feed.offer({BTC: Decimal(50)})
    venue.answering.set()
    assert await asking == {BTC: 50}


async def test_price_alerts_take_turns_behind_a_stop():
    venue, tasks, watched = SlowBooks(), Tasks(), {Pair(f"COIN{n}", "USDT") for n in range(10)}
    feed = MarkFeed(venue, Timings(mark_seconds=0.02), tasks)
    feed.follow(lambda: None, set(), watched, can_wait=True)
    feed.follow(lambda: None, set(), {BTC})
    venue.answering.set()
    await until(lambda: watched <= set(venue.asked))
    await tasks.stop()
    assert venue.asked[0] == BTC
    assert venue.asked.count(BTC) >= 2


async def test_listener_skips_only_the_marks_inside_its_band():
    tasks, heard = Tasks(), []
    feed = MarkFeed(SlowBooks(), Timings(), tasks)

    def listen():
        heard.append(feed.usable([BTC])[BTC])

    feed.follow(listen, set(), {BTC})
    feed.set_bands(listen, {BTC}, {BTC: (Decimal(90), Decimal(110))})
    for mark in (90, 110, 111, 100, 89):
        feed.offer({BTC: Decimal(mark)})
    feed.set_bands(listen, {BTC}, {})
    feed.offer({BTC: Decimal(100)})
    await tasks.stop()
    assert heard == [111, 89, 100]
