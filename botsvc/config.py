"""Defines the operator's settings, and loads them from BOTSVC_* variables in the environment or `.env`."""

import io
import ipaddress
import re
from collections.abc import Mapping
from decimal import Decimal
from difflib import get_close_matches
from ipaddress import IPv4Network, IPv6Network
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

from dotenv.parser import parse_stream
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


def _validate_url(text: str) -> str:
    try:
        parts = urlsplit(text)
        usable = parts.scheme in ("http", "https", "ws", "wss") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable or re.search(r"[\s?#]", text):
        raise ValueError("must be an address like https://bot.example.com")
    return parts.geturl().rstrip("/")


Url = Annotated[str, AfterValidator(_validate_url)]
_AnyCase = BeforeValidator(lambda text: text.lower())
_DecimalComma = BeforeValidator(lambda text: str(text).removesuffix("%").strip().replace(",", "."))


class Settings(BaseModel):
    """Every setting and its default. Each field is read from BOTSVC_ followed by its name in upper case."""

    model_config = ConfigDict(frozen=True, hide_input_in_errors=True)

    telegram_token: SecretStr | None = None
    telegram_mode: Annotated[Literal["polling", "webhook"], _AnyCase] = "polling"
    admins: tuple[int, ...] = ()
    data_dir: Annotated[Path, AfterValidator(Path.expanduser)] = Path("data")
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
    backup_dir: Annotated[Path, AfterValidator(Path.expanduser)] | None = None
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

    def bot_token(self) -> str:
        """Return the Telegram bot token, or raise StartupError if it is not set."""
        if self.telegram_token is None:
            raise StartupError("BOTSVC_TELEGRAM_TOKEN is not set. Get a token from @BotFather, and put it in .env.")
        return self.telegram_token.get_secret_value()

    def secrets(self) -> list[str]:
        """Return the secret values to redact from the log. Of the database URL, only the password counts."""
        configured = [secret for name in _SECRET_FIELDS if name != "database_url" and (secret := getattr(self, name))]
        url = self.database_url.get_secret_value() if self.database_url else ""
        return [*(secret.get_secret_value() for secret in configured), *re.findall(r"://[^:/@]*:(.*)@", url)]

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


def load_settings(environment: Mapping[str, str], env_file: Path | None = None) -> Settings:
    """Load and validate the settings, or raise StartupError.

    The environment overrides the file. A blank value counts as not set.
    """
    values: dict[str, Any] = _extract_settings(_read_env_file(env_file)) if env_file and env_file.is_file() else {}
    values |= _extract_settings(environment)
    try:
        return Settings(**values)
    except ValidationError as error:
        problems = [
            f"{PREFIX}{str(problem['loc'][0]).upper()} "
            + re.sub(r"^Value error, |^(Input|Value) (?=should)", "", problem["msg"]).partition(", unable to")[0]
            for problem in error.errors()
        ]
        raise StartupError("; ".join(problems) + ".") from None


def _extract_settings(source: Mapping[str, str]) -> dict[str, str]:
    """Return one source's settings by field name, reading each secret that is given as a _FILE variable."""
    values = {
        name.upper().removeprefix(PREFIX).lower(): value
        for name, raw in source.items()
        if name.upper().startswith(PREFIX) and (value := _unquoted(raw))
    }
    for secret in _SECRET_FIELDS:
        if (path := values.pop(f"{secret}_file", None)) is None:
            continue
        name = PREFIX + secret.upper()
        if secret in values:
            raise StartupError(f"Both {name} and {name}_FILE are set. Keep one.")
        values[secret] = _unquoted(_read_text(Path(path).expanduser(), f"The file that {name}_FILE names"))
    # Unknown names are ignored, since Kubernetes adds its own. A near miss is an error, so that a typo does not
    # silently leave the default in place.
    known = [*Settings.model_fields, *(f"{secret}_file" for secret in _SECRET_FIELDS)]
    for name in values.keys() - known:
        if similar := get_close_matches(name, known, n=1, cutoff=0.9):
            raise StartupError(
                f"There is no setting {PREFIX}{name.upper()}. Did you mean {PREFIX}{similar[0].upper()}?"
            )
    return values


def _unquoted(raw: str) -> str:
    # docker --env-file keeps quotation marks, and word processors turn them into curly ones.
    text = clean_text(raw)
    return text[1:-1].strip() if len(text) > 1 and text[0] in "\"'“‘" and text[-1] in "\"'”’" else text


def _read_text(path: Path, what: str) -> str:
    try:
        return clean_text(decode(path.read_bytes()))
    except OSError as error:
        raise StartupError(f"{what} cannot be read: {error.strerror}.") from None


def _read_env_file(path: Path) -> dict[str, str]:
    values: dict[str, str] = {}
    for binding in parse_stream(io.StringIO(_read_text(path, str(path)))):
        if (binding.error or (binding.key and binding.value is None)) and PREFIX in binding.original.string.upper():
            name = re.findall(rf"{PREFIX}[A-Z_]*", binding.original.string.upper())[0]
            raise StartupError(f"The line for {name} in {path} is not in the form NAME=value.")
        if binding.key and binding.value is not None:
            values[binding.key] = binding.value
    return values
