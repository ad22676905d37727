"""The URLs that are handed to users, and whether those who must call them could."""

import ipaddress
from dataclasses import dataclass
from urllib.parse import urlsplit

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

    @property
    def telegram(self) -> str:
        return f"{self.base}/hooks/telegram"

    @property
    def is_confidential(self) -> bool:
        """Whether nobody on the way can read a request."""
        return self.base.startswith("https://") or is_loopback(self.base)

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
