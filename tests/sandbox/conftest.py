"""Each simulator with a bare client, and no service between them."""

import pytest
from aiogram import Bot
from aiogram.client.session.aiohttp import AiohttpSession
from aiogram.client.telegram import TelegramAPIServer

from botsvc.sandbox.exchanges import CoinDcxSim
from botsvc.sandbox.telegram import TelegramSim
from tests.sandbox.coinstore_client import coinstore_client
from tests.sandbox.exchange_clients import coindcx_client


@pytest.fixture
async def dcx():
    async with coindcx_client(CoinDcxSim()) as client:
        yield client


@pytest.fixture
async def store():
    async with coinstore_client() as client:
        yield client


@pytest.fixture
async def telegram():
    async with TelegramSim().running() as telegram:
        yield telegram


@pytest.fixture
async def bot(telegram):
    api = TelegramAPIServer.from_base(telegram.settings["TELEGRAM_API_URL"])
    session = AiohttpSession(api=api)
    # Closes the connections directly, because aiogram's own close() sleeps for a quarter of a second.
    async with await session.create_session():
        yield Bot(telegram.settings["TELEGRAM_TOKEN"], session=session)


@pytest.fixture
def user(telegram):
    user = telegram.user(2**51)
    user.say("/start")
    return user
