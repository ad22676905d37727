"""The Bot API's parameters and errors."""

import json
from typing import Any

from aiohttp import web

Json = dict[str, Any]


class ApiError(Exception):
    def __init__(self, status: int, description: str, retry_after: int | None = None) -> None:
        super().__init__(description)
        self.status = status
        self.description = description
        self.retry_after = retry_after

    def response(self) -> web.Response:
        body: Json = {"ok": False, "error_code": self.status, "description": self.description}
        if self.retry_after is not None:
            body["parameters"] = {"retry_after": self.retry_after}
        return web.json_response(body, status=self.status)


def bad_request(reason: str) -> ApiError:
    return ApiError(400, f"Bad Request: {reason}")


def conflict(reason: str) -> ApiError:
    return ApiError(409, f"Conflict: {reason}")


def rival_poller() -> ApiError:
    return conflict("terminated by other getUpdates request; make sure that only one bot instance is running")


def too_many_requests(seconds: int) -> ApiError:
    return ApiError(429, f"Too Many Requests: retry after {seconds}", retry_after=seconds)


class Params:
    """A call's parameters. Telegram reads each as a string, whichever way the body was encoded."""

    def __init__(self, values: dict[str, str]) -> None:
        self._values = values

    @classmethod
    async def read(cls, request: web.Request) -> "Params":
        try:
            body = await (request.json() if request.content_type == "application/json" else request.post())
            values = {
                name: value if isinstance(value, str) else json.dumps(value)
                for name, value in {**request.query, **body}.items()
                if value is not None
            }
            "".join(values.values()).encode()  # JSON can carry a lone surrogate, which is not UTF-8.
        except (ValueError, TypeError):
            raise bad_request("can't parse the request body") from None
        return cls(values)

    def text(self, name: str) -> str:
        return self._values.get(name, "")

    def flag(self, name: str) -> bool:
        return self.text(name).lower() in {"true", "yes", "1"}

    def integer(self, name: str, default: int = 0) -> int:
        try:
            return int(self.text(name) or default)
        except ValueError:
            raise bad_request(f"{name} must be a number") from None

    def mapping(self, name: str) -> Json:
        value = self._decoded(name, "{}")
        if not isinstance(value, dict):
            raise bad_request(f"{name} must be an Object")
        return value

    def array(self, name: str) -> list[Any] | None:
        value = self._decoded(name, "null")
        if value is not None and not isinstance(value, list):
            raise bad_request(f"{name} must be an Array")
        return value

    def _decoded(self, name: str, default: str) -> object:
        try:
            return json.loads(self.text(name) or default)
        except ValueError:
            raise bad_request(f"can't parse {name} JSON object") from None
