"""Parses inline keyboards, and validates them as Telegram does."""

from dataclasses import dataclass
from urllib.parse import urlsplit

from botsvc.sandbox.telegram.updates import is_loopback
from botsvc.sandbox.telegram.wire import Json, bad_request

MAX_CALLBACK_BYTES = 64


@dataclass(frozen=True)
class SimButton:
    """An inline keyboard button, with either callback data or a URL."""

    label: str
    data: str | None = None
    url: str | None = None
    opens_mini_app: bool = False

    def wire(self) -> Json:
        if self.opens_mini_app:
            return {"text": self.label, "web_app": {"url": self.url}}
        return {"text": self.label} | ({"url": self.url} if self.data is None else {"callback_data": self.data})


def parse_keyboard(reply_markup: Json) -> list[list[SimButton]]:
    rows = reply_markup.get("inline_keyboard", [])
    if not isinstance(rows, list) or not all(isinstance(row, list) for row in rows):
        raise bad_request('field "inline_keyboard" must be an Array of Arrays')
    return [[_button(button) for button in row] for row in rows if row]


def _button(button: object) -> SimButton:
    if not isinstance(button, dict) or not isinstance(label := button.get("text"), str) or not label:
        raise bad_request('can\'t parse inline keyboard button: Field "text" must be a non-empty String')
    if (data := button.get("callback_data")) is not None:
        if not isinstance(data, str) or not 1 <= len(data.encode()) <= MAX_CALLBACK_BYTES:
            raise bad_request("BUTTON_DATA_INVALID")
        return SimButton(label, data=data)
    if (url := button.get("url")) is not None:
        if not isinstance(url, str) or not url.startswith(("http://", "https://", "tg://")):
            raise bad_request("BUTTON_URL_INVALID")
        if not url.startswith("tg://"):
            _check_host(url)
        return SimButton(label, url=url)
    if (app := button.get("web_app")) is not None:
        url = app.get("url") if isinstance(app, dict) else None
        if not isinstance(url, str) or not url.startswith("https://"):
            raise bad_request(f"inline keyboard button Web App URL '{url}' is invalid: Only HTTPS links are allowed")
        _check_host(url)
        return SimButton(label, url=url, opens_mini_app=True)
    raise bad_request("can't parse inline keyboard button: Text buttons are unallowed in the inline keyboard")


def _check_host(url: str) -> None:
    host = urlsplit(url).hostname or ""
    if "." not in host or is_loopback(host):
        raise bad_request(f"inline keyboard button URL '{url}' is invalid: Wrong HTTP URL")
