"""Builds the HTTP session that aiogram calls Telegram with."""

from aiogram import Bot
from aiogram.client.session.aiohttp import AiohttpSession
from aiogram.client.telegram import TelegramAPIServer
from aiogram.exceptions import TelegramNetworkError
from aiogram.methods.base import TelegramMethod, TelegramType

from botsvc.common.network.connector import RouteConnector
from botsvc.common.network.proxy import Proxy
from botsvc.common.network.route import Route
from botsvc.config import Settings


class _RouteSession(AiohttpSession):
    def __init__(self, route: Route, api: TelegramAPIServer, timeout: float) -> None:
        super().__init__(api=api, timeout=timeout)
        # aiogram's own proxy option drops the choice of certificates, and raises errors that it does not catch.
        self._connector_type = RouteConnector  # type: ignore[assignment]
        self._connector_init = {"route": route}

    async def make_request(
        self,
        bot: Bot,
        method: TelegramMethod[TelegramType],
        timeout: int | None = None,  # noqa: ASYNC109
    ) -> TelegramType:
        try:
            return await super().make_request(bot, method, timeout)
        except UnicodeDecodeError:
            # A front end's error page. aiogram lets this through, and callers retry only aiogram's own errors.
            raise TelegramNetworkError(method, "The answer is not text.") from None

    async def close(self) -> None:
        # aiogram would then sleep for a quarter of a second, which this aiohttp does not need and a restart waits for.
        if self._session is not None:
            await self._session.close()


def telegram_session(settings: Settings, timeout_seconds: float) -> AiohttpSession:
    """Return a session that goes through TELEGRAM_PROXY_URL if it is set, and trusts the shared certificates."""
    route = Route(Proxy.of(settings.telegram_proxy_url))
    return _RouteSession(route, TelegramAPIServer.from_base(settings.telegram_api_url), timeout_seconds)
