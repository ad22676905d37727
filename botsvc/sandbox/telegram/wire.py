"""Parses the Bot API's parameters, and builds its errors."""

import json
from dataclasses import dataclass
from typing import Any

from aiohttp import web

Json = dict[str, Any]


class ApiError(Exception):
    """Raised to answer a call with a Bot API error."""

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


def polling_conflict() -> ApiError:
    return conflict("terminated by other getUpdates request; make sure that only one bot instance is running")


def too_many_requests(seconds: int) -> ApiError:
    return ApiError(429, f"Too Many Requests: retry after {seconds}", retry_after=seconds)


@dataclass(frozen=True)
class Upload:
    """A file uploaded in a multipart request."""

    name: str
    content: bytes


class Params:
    """A call's parameters. Telegram reads every one except a file as a string, however the body was encoded."""

    def __init__(self, values: dict[str, str], uploads: dict[str, Upload]) -> None:
        self._values = values
        self._uploads = uploads

    @classmethod
    async def read(cls, request: web.Request) -> "Params":
        try:
            body = await (request.json() if request.content_type == "application/json" else request.post())
            values, uploads = {}, {}
            for name, value in {**request.query, **body}.items():
                if isinstance(value, web.FileField):
                    with value.file:
                        uploads[name] = Upload(value.filename, value.file.read())
                elif value is not None:
                    values[name] = value if isinstance(value, str) else json.dumps(value)
            "".join(values.values()).encode()  # JSON can carry a lone surrogate, which is not UTF-8.
        except (ValueError, TypeError):
            raise bad_request("can't parse the request body") from None
        except web.HTTPRequestEntityTooLarge:
            raise ApiError(413, "Request Entity Too Large") from None
        return cls(values, uploads)

    def upload(self, name: str) -> Upload | None:
        """Return the file in the multipart part of this name, or in the part that this parameter points to."""
        return self._uploads.get(name) or self.attached(self.text(name))

    def attached(self, pointer: str) -> Upload | None:
        """Return the file that an `attach://name` reference points to, if any."""
        return self._uploads.get(pointer.removeprefix("attach://")) if pointer.startswith("attach://") else None

    def has_markup(self) -> bool:
        return bool(self.text("parse_mode") or self.mapping("media").get("parse_mode"))

    def all_text(self) -> str:
        return "\n".join(self._values.values())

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
