"""Checks for settings that load but would stop the service from starting, and for exposed secret files."""

import io
import stat
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import get_args

from dotenv.parser import parse_stream
from pydantic import SecretStr

from botsvc.common.text import decode
from botsvc.config import PREFIX, Settings
from botsvc.domain.errors import listed
from botsvc.errors import StartupError
from botsvc.setting_mistakes import check_setting_names
from handlers.addresses import Addresses
from handlers.doctor.findings import Finding, failure, ok, startup_failure, warning

SETTINGS_FIX = "Correct it in .env or in the environment, or run botsvc setup."


def check_settings(settings: Settings, environment: Mapping[str, str], env_file: Path) -> Finding:
    try:
        mistakes = check_setting_names(settings, environment, env_file)
    except StartupError as error:
        return startup_failure(error, SETTINGS_FIX)
    is_confidential = settings.public_url and Addresses(settings.public_url).is_confidential
    if settings.telegram_mode == "webhook" and not is_confidential:
        return failure(
            "BOTSVC_TELEGRAM_MODE=webhook needs a BOTSVC_PUBLIC_URL that starts with https://.",
            "Set one, or remove BOTSVC_TELEGRAM_MODE: polling needs no address.",
        )
    if mistakes:
        return warning(" ".join(mistakes), "Correct or remove each one. docs/running.md lists the settings.")
    if settings.new_master_key:
        return warning(
            "BOTSVC_NEW_MASTER_KEY is set, and only botsvc rotate-key reads it.",
            "Once that has run, put the new key in BOTSVC_MASTER_KEY, and remove this one.",
        )
    return ok(f"Read from the environment{f' and {env_file.absolute()}' * env_file.is_file()}.")


def check_secret_files(settings: Settings, environment: Mapping[str, str], env_file: Path) -> Finding:
    """Warn if other users can read a *_FILE secret, a master key file, or a .env that holds a secret."""
    text = decode(env_file.read_bytes()) if env_file.is_file() else ""
    in_file = {(each.key or "").upper(): each.value for each in parse_stream(io.StringIO(text))}
    variables = in_file | {name.upper(): value for name, value in environment.items()}
    fields = Settings.model_fields.items()
    secrets = [PREFIX + name.upper() for name, field in fields if SecretStr in get_args(field.annotation)]
    files = [Path(path).expanduser() for name in secrets if (path := variables.get(f"{name}_FILE"))]
    files += [env_file] if any(map(in_file.get, secrets)) else []
    # The pattern also matches the old and next keys that a rotation leaves beside master.key.
    with suppress(OSError):
        files += sorted(settings.data_dir.glob("master.*"))
    if exposed := [str(file) for file in dict.fromkeys(files) if _others_can_read(file)]:
        return warning(f"Other users may read {listed(exposed, 'and')}.", f"chmod 600 {' '.join(exposed)}")
    return ok("None can be read by other users.")


def _others_can_read(file: Path) -> bool:
    try:
        return bool(file.stat().st_mode & (stat.S_IRGRP | stat.S_IROTH))
    except OSError:
        return False
