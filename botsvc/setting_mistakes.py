"""Finds variables that look like settings but have no effect, such as TELEGRAM_TOKEN with no prefix.

Messages give names and never values, since a value may be a secret.
"""

import re
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from pathlib import Path

from botsvc.config import PREFIX, Settings, is_from_kubernetes, known_names, parse_env_file, unquoted
from botsvc.errors import StartupError

BOT_TOKEN = re.compile(r"[0-9]{5,}:[A-Za-z0-9_-]{30,}")
# What other bots call our settings.
_OTHER_NAMES = {
    "telegram_token": r"((telegram|tg)_)?((bot|api)_)?token|(telegram|tg)_(bot_)?(api_)?key",
    "admins": r"((telegram|tg|bot)_)?((admin|owner)s?(_user|_chat)?(_ids?)?|(user|chat)_ids?)",
    "public_url": r"((webhook|base|external|site|app|server)_)?url|webhook(_host)?|public_(host|address)",
    "database_url": r"(db|postgres|postgresql)_ur[il]|database(_uri)?",
    "master_key": r"(encryption|secret)_key",
    "heartbeat_url": r"heartbeat|(healthchecks?|ping)_url",
    "proxy_url": r"proxy",
}
# The environment is shared with other programs, so a name with no prefix counts there only if it is this specific.
_SPECIFIC_NAME = re.compile(r"(telegram|tg|bot|admin|heartbeat)_\w+|admins|master_key")


def check_setting_names(settings: Settings, environment: Mapping[str, str], env_file: Path) -> list[str]:
    """Return a warning for each likely mistake. If the bot token is missing, raise a StartupError that has them."""
    mistakes = list(dict.fromkeys(_find_mistakes(settings, environment, env_file)))
    try:
        settings.bot_token()
    except StartupError as error:
        problem, _, fix = str(error).partition(". ")
        raise StartupError(" ".join([f"{problem}.", *mistakes, fix])) from None
    return mistakes


def intended_setting(variable: str) -> str | None:
    """Return the setting that a variable's name most likely stands for, without the prefix and in lower case."""
    name = re.sub(r"[\W_]+", "_", variable.lower())
    first, _, rest = name.replace("bot_svc", "botsvc").partition("_")
    has_prefix = bool(get_close_matches(first, ["botsvc"], cutoff=0.8))
    name = rest if has_prefix else name
    if name in known_names():
        return name
    usual = (setting for setting, pattern in _OTHER_NAMES.items() if re.fullmatch(pattern, name))
    return next(usual, None) or next(iter(get_close_matches(name, known_names(), 1, 0.75 if has_prefix else 0.9)), None)


def _find_mistakes(settings: Settings, environment: Mapping[str, str], env_file: Path) -> Iterator[str]:
    in_file: dict[str, str] = {}
    for entry in parse_env_file(env_file):
        if entry.value is None:
            if settings.telegram_token is None and BOT_TOKEN.match(entry.original.string.strip()):
                yield f"{env_file.name} has a bot token with no {PREFIX}TELEGRAM_TOKEN= before it."
        elif entry.key:
            name, value = entry.key.upper(), unquoted(entry.value)
            if name.startswith(PREFIX) and (in_file.get(name) or value) != value:
                yield f"{name} is in {env_file.name} more than once, with different values."
            in_file[name] = value
    in_environment = {
        name.upper(): value
        for name, value in environment.items()
        if name.upper().startswith("BOTS") or _SPECIFIC_NAME.fullmatch(name.lower())
    }
    for name, value in (in_file | in_environment).items():
        if value.strip() and not is_from_kubernetes(name, value) and (mistake := _mistake(name, value, settings)):
            yield mistake


def _mistake(name: str, value: str, settings: Settings) -> str | None:
    has_prefix = name.startswith(PREFIX)
    if (has_prefix and name.removeprefix(PREFIX).lower() in known_names()) or BOT_TOKEN.search(name):
        return None
    intended = "telegram_token" if BOT_TOKEN.fullmatch(value) else intended_setting(name)
    # If our own setting is there too, a name with no prefix is another program's.
    if not has_prefix and (intended in (None, "domain") or _is_set(intended, settings)):
        return None
    ignored = f"{name} is not a setting, and is ignored."
    return f"{ignored} Did you mean {PREFIX}{intended.upper()}?" if intended else ignored


def _is_set(name: str | None, settings: Settings) -> bool:
    return (name or "").removesuffix("_file") in settings.model_fields_set
