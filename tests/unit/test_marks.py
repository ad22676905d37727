import asyncio
from decimal import Decimal

from botsvc.domain.markets import Pair, Quote
from botsvc.pace import Pace
from botsvc.services.marks import MarkFeed
from botsvc.tasks import Tasks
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
    feed = MarkFeed(venue, Pace(), Tasks())
    asking = asyncio.create_task(feed.fresh([BTC]))
    await until(lambda: venue.asked)
    feed.offer({BTC: Decimal(50)})
    venue.answering.set()
    assert await asking == {BTC: 50}


async def test_price_alerts_take_turns_behind_a_stop():
    venue, tasks, watched = SlowBooks(), Tasks(), {Pair(f"COIN{n}", "USDT") for n in range(10)}
    feed = MarkFeed(venue, Pace(mark_seconds=0.02), tasks)
    feed.follow(lambda: None, set(), watched, can_wait=True)
    feed.follow(lambda: None, set(), {BTC})
    venue.answering.set()
    await until(lambda: watched <= set(venue.asked))
    await tasks.stop()
    assert venue.asked[0] == BTC
    assert venue.asked.count(BTC) >= 2
