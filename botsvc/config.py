"""Defines the operator's settings, and loads them from BOTSVC_* variables in the environment or `.env`."""

import io
import ipaddress
import os
import re
from collections.abc import Mapping
from decimal import Decimal
from difflib import get_close_matches
from ipaddress import IPv4Network, IPv6Network
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

from dotenv.parser import Binding, parse_stream
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SecretStr,
    ValidationError,
)
from pydantic import field_validator as validates

from botsvc.common.network.proxy import Proxy, normalize_proxy_url
from botsvc.common.text import clean_text, decode, normalize_input
from botsvc.common.vault import decode_master_key
from botsvc.errors import StartupError

PREFIX = "BOTSVC_"
_SECRET_FIELDS = (
    "telegram_token",
    "master_key",
    "new_master_key",
    "database_url",
    "metrics_token",
    "heartbeat_url",
    "proxy_url",
    "telegram_proxy_url",
)
# A misspelled name stops the start, so that a typo does not leave the default in place. For these settings it is only
# a warning: an earlier release ignored such names, and an upgrade must not keep the service down.
_ONLY_WARNED_OF = re.compile("heartbeat_|(telegram_)?proxy_|outbound_|backup|domain")


def _is_address(text: str, schemes: tuple[str, ...]) -> bool:
    try:
        parts = urlsplit(text)
        return bool(parts.scheme in schemes and parts.hostname and parts.port != 0) and not re.search(r"\s", text)
    except ValueError:
        return False


def _validate_url(text: str) -> str:
    if not _is_address(text, ("http", "https", "ws", "wss")) or re.search("[?#]", text):
        raise ValueError("must be an address like https://bot.example.com")
    return urlsplit(text).geturl().rstrip("/")


def _validate_folder(path: Path) -> Path:
    try:
        os.fsencode(path)
    except UnicodeEncodeError:
        # Under an ASCII locale, Python needs the name's bytes spelled out.
        path = Path(os.fsdecode(str(path).encode()))
    try:
        return path.expanduser()
    except RuntimeError:
        raise ValueError("starts with ~ and a user whose home is unknown: give the full path") from None


Url = Annotated[str, AfterValidator(_validate_url)]
_Folder = Annotated[Path, AfterValidator(_validate_folder)]
_AnyCase = BeforeValidator(lambda text: text.lower())
_DecimalComma = BeforeValidator(lambda text: str(text).removesuffix("%").strip().replace(",", "."))


class Settings(BaseModel):
    """Every setting and its default. Each field is read from BOTSVC_ followed by its name in upper case."""

    model_config = ConfigDict(frozen=True, hide_input_in_errors=True)

    telegram_token: SecretStr | None = None
    telegram_mode: Annotated[Literal["polling", "webhook"], _AnyCase] = "polling"
    admins: tuple[int, ...] = ()
    data_dir: _Folder = Path("data")
    database_url: SecretStr | None = None
    master_key: SecretStr | None = None
    # Only for rotate-key.
    new_master_key: SecretStr | None = None
    metrics_token: SecretStr | None = None
    # A secret, because whoever knows it can make a dead service look alive.
    heartbeat_url: SecretStr | None = None
    # For exchanges, and for Telegram. Either may hold a password.
    proxy_url: SecretStr | None = None
    telegram_proxy_url: SecretStr | None = None
    # Turns on daily backups.
    backup_dir: _Folder | None = None
    backups_kept: int = Field(7, ge=1, le=1000)
    host: str = "127.0.0.1"
    port: int = Field(8080, ge=0, le=65535)
    public_url: Url | None = None
    # Forwarding headers are trusted only from these networks.
    trusted_proxies: tuple[IPv4Network | IPv6Network, ...] = ()
    log_level: Annotated[Literal["debug", "info", "warning", "error"], _AnyCase] = "info"
    log_format: Annotated[Literal["text", "json"], _AnyCase] = "text"
    # How far through the book a crossing limit is priced, and how long its remainder may rest.
    slippage_percent: Annotated[Decimal, _DecimalComma] = Field(Decimal("0.5"), gt=0, le=10)
    crossing_seconds: Annotated[float, _DecimalComma] = Field(5, gt=0, le=60)

    telegram_api_url: Url = "https://api.telegram.org"
    coindcx_api_url: Url = "https://api.coindcx.com"
    coindcx_public_url: Url = "https://public.coindcx.com"
    coindcx_spot_stream_url: Url = "https://stream-spot.coindcx.com"
    coindcx_futures_stream_url: Url = "https://stream.coindcx.com"
    bitdax_api_url: Url = "https://bitdax.co/api/public/v1"
    cobidex_spot_url: Url = "https://openapi.cobidex.com"
    cobidex_futures_url: Url = "https://openapi.cobidex.com"
    cobidex_stream_url: Url = "wss://ws.cobidex.com/kline-api/ws"
    coinstore_api_url: Url = "https://api.coinstore.com/api"
    coinstore_stream_url: Url = "wss://ws.coinstore.com/s/ws"
    # Answers with its caller's IP address as plain text, over both IPv4 and IPv6.
    outbound_ip_url: Url = "https://api64.ipify.org"

    def bot_token(self) -> str:
        """Return the Telegram bot token, or raise StartupError if it is not set."""
        if self.telegram_token is None:
            raise StartupError(
                "BOTSVC_TELEGRAM_TOKEN is not set. Get a token from @BotFather, and run botsvc setup (or make setup)."
            )
        return self.telegram_token.get_secret_value()

    def secrets(self) -> list[str]:
        """Return the secret values to redact from the log. Of a database or proxy, only the password counts."""
        whole = [name for name in _SECRET_FIELDS if name not in ("database_url", "proxy_url", "telegram_proxy_url")]
        configured = [secret.get_secret_value() for name in whole if (secret := getattr(self, name))]
        for proxy in filter(None, map(Proxy.of, (self.proxy_url, self.telegram_proxy_url))):
            configured += proxy.secrets()
        url = self.database_url.get_secret_value() if self.database_url else ""
        return [*configured, *re.findall(r"://[^:/@]*:(.*)@", url)]

    @validates("telegram_token")
    @classmethod
    def _check_token(cls, token: SecretStr) -> SecretStr:
        if not re.fullmatch(r"[0-9]+:[A-Za-z0-9_-]+", token.get_secret_value()):
            raise ValueError("must be the token from @BotFather: digits, a colon, then letters and digits")
        return token

    @validates("master_key", "new_master_key")
    @classmethod
    def _check_master_key(cls, key: SecretStr) -> SecretStr:
        decode_master_key(key.get_secret_value())
        return key

    @validates("heartbeat_url")
    @classmethod
    def _check_heartbeat_url(cls, url: SecretStr | None) -> SecretStr | None:
        if url is not None and not _is_address(url.get_secret_value(), ("http", "https")):
            raise ValueError("must be the whole address that your monitor gave you, starting with https:// or http://")
        return url

    @validates("proxy_url", "telegram_proxy_url")
    @classmethod
    def _check_proxy(cls, url: SecretStr | None) -> SecretStr | None:
        return None if url is None else normalize_proxy_url(url)

    @validates("trusted_proxies", mode="before")
    @classmethod
    def _split_proxies(cls, text: str) -> list[IPv4Network | IPv6Network]:
        try:
            return [ipaddress.ip_network(each, strict=False) for each in re.findall(r"[^\s,;]+", text)]
        except ValueError:
            raise ValueError("must be IP addresses or ranges separated by commas, such as 127.0.0.1") from None

    @validates("admins", mode="before")
    @classmethod
    def _split_admins(cls, text: str) -> list[int]:
        ids = re.findall(r"[^\s,;\[\]\"']+", normalize_input(text))
        if not all(re.fullmatch(r"[1-9][0-9]{0,15}", user_id) for user_id in ids):
            raise ValueError("must be numeric Telegram user ids separated by commas, not @names")
        return [int(user_id) for user_id in ids]


def is_loopback(url: str) -> bool:
    """Return whether a URL's host is localhost or a loopback address."""
    host = urlsplit(url).hostname or ""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def is_same_address(first: str, second: str) -> bool:
    """Return whether two URLs differ at most in the host's capitals, the scheme's usual port or a final slash."""

    def key(url: str) -> tuple[object, ...]:
        parts = urlsplit(url)
        port = parts.port or {"http": 80, "https": 443}.get(parts.scheme)
        return parts.scheme, parts.username, parts.password, parts.hostname, port, parts.path.rstrip("/")

    return key(first) == key(second)


def parse_domain(text: str) -> str:
    """Return the host name in a BOTSVC_DOMAIN value, or raise ValueError.

    Caddy is given the same text, so only the forms in which it serves that host on port 443 are accepted.
    """
    found = re.fullmatch(r"(?:https://)?((?:[\w-]+\.)*[\w-]+)(?::443)?/*", text.strip().lower())
    if not found:
        raise ValueError("must be one DNS name such as bot.example.com, with no http://, port or path")
    return found[1]


def load_settings(environment: Mapping[str, str], env_file: Path | None = None) -> Settings:
    """Load and validate the settings, or raise StartupError.

    The environment overrides the file. A blank value counts as not set.
    """
    return validate_settings(extract_settings(_read_env_file(env_file)) | extract_settings(environment))


def validate_settings(values: Mapping[str, Any]) -> Settings:
    """Build the settings from their values by field name, or raise StartupError."""
    try:
        return Settings(**{**values, **_url_from_domain(values)})
    except ValidationError as error:
        problems = [
            f"{PREFIX}{str(problem['loc'][0]).upper()} "
            + re.sub(r"^Value error, |^(Input|Value) (?=should)", "", problem["msg"]).partition(", unable to")[0]
            for problem in error.errors()
        ]
        raise StartupError("; ".join(problems) + ".") from None


def _url_from_domain(values: Mapping[str, str]) -> dict[str, str]:
    """Check and correct the PUBLIC_URL that Compose makes by putting https:// before BOTSVC_DOMAIN."""
    domain = values.get("public_url", "").removeprefix("https://")
    if unquoted(domain) != values.get("domain"):
        return {}
    try:
        return {"public_url": f"https://{parse_domain(domain)}"}
    except ValueError as error:
        raise StartupError(f"{PREFIX}DOMAIN {error}.") from None


def extract_settings(source: Mapping[str, str]) -> dict[str, str]:
    """Return one source's settings by field name, reading each secret that is given as a _FILE variable."""
    values = {
        name.upper().removeprefix(PREFIX).lower(): value
        for name, raw in source.items()
        if name.upper().startswith(PREFIX) and (value := unquoted(raw)) and not is_from_kubernetes(name, value)
    }
    for secret in _SECRET_FIELDS:
        if (path := values.pop(f"{secret}_file", None)) is None:
            continue
        name = PREFIX + secret.upper()
        if secret in values:
            raise StartupError(f"Both {name} and {name}_FILE are set. Keep one.")
        values[secret] = unquoted(read_text(Path(path).expanduser(), f"The file that {name}_FILE names"))
    for name in values:
        if (similar := misspelled_name(name)) and not _ONLY_WARNED_OF.match(similar):
            raise StartupError(f"There is no setting {PREFIX}{name.upper()}. Did you mean {PREFIX}{similar.upper()}?")
    return values


def known_names() -> list[str]:
    """Return every name that may follow the prefix, in lower case. Compose reads `domain`."""
    return [*Settings.model_fields, *(f"{secret}_file" for secret in _SECRET_FIELDS), "domain"]


def is_secret(field: str) -> bool:
    """Return whether a setting's value must never be shown."""
    return field in _SECRET_FIELDS


def misspelled_name(name: str) -> str | None:
    """Return the known name that an unknown one is a letter or two away from, if there is one."""
    known = known_names()
    return None if name in known else next(iter(get_close_matches(name, known, n=1, cutoff=0.9)), None)


def is_from_kubernetes(name: str, value: str) -> bool:
    """Return whether Kubernetes set this variable, as it does for every Service whose name starts with botsvc."""
    is_link = name.endswith("_PORT") and value.startswith(("tcp://", "udp://"))
    return is_link or bool(re.search(r"_SERVICE_(HOST$|PORT)|_PORT_\d+_(TCP|UDP|SCTP)", name))


def unquoted(raw: str) -> str:
    """Clean a value, and remove the quotation marks around it."""
    # docker --env-file keeps quotation marks, and word processors turn them into curly ones.
    text = clean_text(raw)
    return text[1:-1].strip() if len(text) > 1 and text[0] in "\"'“‘" and text[-1] in "\"'”’" else text


def read_text(path: Path, what: str) -> str:
    """Read and clean a text file, or raise a StartupError that starts with `what`."""
    try:
        return clean_text(decode(path.read_bytes()))
    except OSError as error:
        raise StartupError(f"{what} cannot be read: {error.strerror}.") from None


def parse_env_file(path: Path | None) -> list[Binding]:
    """Return the entries of a .env file, with those that cannot be parsed. A missing file has none."""
    return list(parse_stream(io.StringIO(read_text(path, str(path))))) if path and path.is_file() else []


def _read_env_file(path: Path | None) -> dict[str, str]:
    values: dict[str, str] = {}
    for binding in parse_env_file(path):
        if (binding.error or (binding.key and binding.value is None)) and PREFIX in binding.original.string.upper():
            name = re.findall(rf"{PREFIX}[A-Z_]*", binding.original.string.upper())[0]
            raise StartupError(f"The line for {name} in {path} is not in the form NAME=value.")
        if binding.key and binding.value is not None:
            values[binding.key] = binding.value
    return values
