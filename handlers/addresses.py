"""The URLs that are handed to users, and whether those who must call them could."""

import ipaddress
from dataclasses import dataclass
from urllib.parse import quote, urlsplit

from botsvc.config import Settings, is_loopback

_LOCAL_ENDINGS = (".local", ".lan", ".internal", ".localhost")


@dataclass(frozen=True)
class Addresses:
    base: str

    @classmethod
    def of(cls, settings: Settings, port: int) -> "Addresses":
        host = f"[{settings.host}]" if ":" in settings.host else settings.host
        return cls(settings.public_url or f"http://{host}:{port}")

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
        """Where a browser finds the pages. A proxy takes off the path of PUBLIC_URL before we see a request."""
        return quote(urlsplit(self.base).path, safe="/%~@:+,=") + "/app"

    @property
    def telegram(self) -> str:
        return f"{self.base}/hooks/telegram"

    @property
    def is_confidential(self) -> bool:
        """Whether nobody on the way can read a request."""
        return self.is_https or self.is_loopback

    @property
    def is_https(self) -> bool:
        return self.base.startswith("https://")

    @property
    def is_loopback(self) -> bool:
        return is_loopback(self.base)

    @property
    def fits_a_button(self) -> bool:
        """Telegram refuses a whole message for one button whose address it does not like."""
        return self.is_https and self.is_public

    @property
    def is_public(self) -> bool:
        host = urlsplit(self.base).hostname or ""
        try:
            return ipaddress.ip_address(host).is_global
        except ValueError:
            return "." in host and not host.endswith(_LOCAL_ENDINGS)

    @property
    def obstacle_for_tradingview(self) -> str | None:
        parts = urlsplit(self.base)
        if not self.is_public:
            return "it is not a public address"
        if parts.port not in (None, 80, 443):
            return "it calls only ports 80 and 443"
        return "it calls only IPv4 addresses" if ":" in (parts.hostname or "") else None
