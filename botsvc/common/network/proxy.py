"""Reads and validates a proxy's URL."""

import base64
import ipaddress
import re
from dataclasses import dataclass, field
from urllib.parse import quote, unquote

from pydantic import SecretStr

_EXAMPLE = "http://user:password@proxy.example.com:3128"
_SCHEMES = {"http": "http", "socks5": "socks5", "socks5h": "socks5"}
# The password runs to the last @, so that one with @, / or # in it works without being escaped.
_URL = re.compile(
    r"(?P<scheme>[a-z][a-z0-9]{1,9})://(?:(?P<user>[^:]*)(?::(?P<password>.*))?@)?"
    r"(?:\[(?P<ipv6>[0-9a-f:.]+)\]|(?P<name>[\w-]{1,63}(?:\.[\w-]{1,63})*\.?))(?::(?P<port>[0-9]{1,5}))?/?",
    re.IGNORECASE | re.ASCII,
)
_MAX_SOCKS_LOGIN_BYTES = 255


@dataclass(frozen=True)
class Proxy:
    """An HTTP or SOCKS5 proxy, and the login for it if it needs one."""

    scheme: str
    host: str
    port: int
    user: str = field(default="", repr=False)
    password: str = field(default="", repr=False)

    @classmethod
    def parse(cls, url: str) -> "Proxy":
        """Read a URL, or raise ValueError with text that follows a setting's name and never quotes the login."""
        found = _URL.fullmatch(url)
        if found is None or not _is_valid_host(found["ipv6"], found["name"]):
            raise ValueError(f"must be an address like {_EXAMPLE}")
        if (scheme := _SCHEMES.get(found["scheme"].lower())) is None:
            raise ValueError(f"must start with http:// or socks5://, as {found['scheme']}:// proxies are not supported")
        if not 0 < int(found["port"] or 0) < 65536:
            raise ValueError(f"must end with the proxy's port, as in {_EXAMPLE}")
        user, password = unquote(found["user"] or ""), unquote(found["password"] or "")
        if scheme == "socks5" and max(len(user.encode()), len(password.encode())) > _MAX_SOCKS_LOGIN_BYTES:
            raise ValueError(f"has a user name or password longer than SOCKS5's {_MAX_SOCKS_LOGIN_BYTES} bytes")
        return cls(scheme, (found["ipv6"] or found["name"]).lower(), int(found["port"]), user, password)

    @classmethod
    def of(cls, setting: SecretStr | None) -> "Proxy | None":
        """Return the proxy that a setting names, or None if it is not set."""
        return None if setting is None else cls.parse(setting.get_secret_value())

    @property
    def has_login(self) -> bool:
        return bool(self.user or self.password)

    @property
    def url(self) -> str:
        """The URL with its login escaped, in a form that httpx accepts."""
        login = f"{quote(self.user, safe='')}:{quote(self.password, safe='')}@" if self.has_login else ""
        return f"{self.scheme}://{login}{host_and_port(self.host, self.port)}"

    @property
    def basic_token(self) -> str:
        """The login as HTTP basic authentication encodes it."""
        return base64.b64encode(f"{self.user}:{self.password}".encode()).decode()

    def secrets(self) -> list[str]:
        """Return each form of the password that must be kept out of the log."""
        # Some providers give a token as the user name, and no password.
        secret = self.password or self.user
        return [secret, quote(secret, safe=""), self.basic_token] if secret else []


def normalize_proxy_url(setting: SecretStr) -> SecretStr:
    """Validate a proxy setting, and return it as `Proxy.url`."""
    return SecretStr(Proxy.parse(setting.get_secret_value()).url)


def host_and_port(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _is_valid_host(ipv6: str | None, name: str | None) -> bool:
    if name and not re.fullmatch(r"[0-9.]+", name):
        return True
    try:
        ipaddress.IPv4Address(name) if name else ipaddress.IPv6Address(ipv6)
    except ValueError:
        return False
    return True
