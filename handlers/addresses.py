"""Builds the URLs that are given to users, and checks whether outside services can reach them."""

import ipaddress
import re
from dataclasses import dataclass
from urllib.parse import quote, urlsplit

from botsvc.config import Settings, is_loopback

_LOCAL_SUFFIXES = (".local", ".lan", ".internal", ".localhost")
_WILDCARDS = {"0.0.0.0": "127.0.0.1", "::": "::1"}
# The names that tunnels hand out for one session. ngrok's are hexadecimal, unlike its static ones.
_TEMPORARY_HOST = re.compile(
    r".+\.(trycloudflare\.com|loca\.lt|lhr\.life|localhost\.run|serveo\.net|serveousercontent\.com|tunnelmole\.net"
    r"|free\.pinggy\.(link|net)|pinggy-free\.link)"
    r"|([0-9a-f]{8,12}|[0-9a-f]{4}(-[0-9a-f]{0,4}){4,8})(\.[a-z]{2})?\.ngrok(-free)?\.(app|dev|io)"
)


@dataclass(frozen=True)
class Addresses:
    """The service's URLs under one base URL."""

    base: str

    @classmethod
    def of(cls, settings: Settings, port: int) -> "Addresses":
        """Use PUBLIC_URL as the base or, if it is not set, the address that the service listens on."""
        host = f"[{settings.host}]" if ":" in settings.host else settings.host
        return cls(settings.public_url or f"http://{host}:{port}")

    @classmethod
    def local(cls, settings: Settings) -> "Addresses":
        """Use the address at which a program on this machine reaches the service."""
        overrides = {"public_url": None, "host": _WILDCARDS.get(settings.host, settings.host)}
        return cls.of(settings.model_copy(update=overrides), settings.port)

    def hook(self, token: str) -> str:
        return f"{self.base}/hooks/tradingview/{token}"

    def callback(self, exchange: str, token: str) -> str:
        return f"{self.base}/hooks/{exchange}/{token}"

    def key_form(self, token: str) -> str:
        return f"{self.base}/app/key/{token}"

    def login(self, token: str) -> str:
        return f"{self.base}/app/login/{token}"

    @property
    def mini_app(self) -> str:
        return f"{self.base}/app/telegram"

    @property
    def site_path(self) -> str:
        """The path of the web pages as a browser sees it.

        It includes any path in PUBLIC_URL, which the proxy strips before it forwards a request.
        """
        return quote(urlsplit(self.base).path, safe="/%~@:+,=") + "/app"

    @property
    def telegram(self) -> str:
        return f"{self.base}/hooks/telegram"

    @property
    def is_confidential(self) -> bool:
        """Whether requests are safe from eavesdropping: they use HTTPS, or never leave this machine."""
        return self.is_https or self.is_loopback

    @property
    def is_https(self) -> bool:
        return self.base.startswith("https://")

    @property
    def is_loopback(self) -> bool:
        return is_loopback(self.base)

    @property
    def fits_a_button(self) -> bool:
        """Whether the URLs can be used in a Telegram button.

        Telegram refuses the whole message if it rejects one button's URL.
        """
        return self.is_https and self.is_public

    @property
    def is_public(self) -> bool:
        """Whether the host looks reachable from the internet, judged without a DNS lookup."""
        host = urlsplit(self.base).hostname or ""
        try:
            return ipaddress.ip_address(host).is_global
        except ValueError:
            return "." in host and not host.endswith(_LOCAL_SUFFIXES)

    @property
    def is_temporary(self) -> bool:
        """Whether the host is of a kind that changes each time its tunnel starts."""
        return bool(_TEMPORARY_HOST.fullmatch((urlsplit(self.base).hostname or "").rstrip(".")))

    @property
    def obstacle_for_tradingview(self) -> str | None:
        """The reason that TradingView cannot call these URLs, or None if there is none."""
        parts = urlsplit(self.base)
        if not self.is_public:
            return "it is not a public address"
        if parts.port not in (None, 80, 443):
            return "it calls only ports 80 and 443"
        return "it calls only IPv4 addresses" if ":" in (parts.hostname or "") else None
