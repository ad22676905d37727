"""Changes settings in a .env file, and keeps its other lines and its comments."""

import io
import os
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path

from dotenv.parser import parse_stream

from botsvc.common.text import clean_text, decode
from botsvc.config import PREFIX, misspelled_name
from botsvc.errors import StartupError

_HEADING = "# Written by botsvc setup. docs/running.md lists every setting.\n"


def quote(value: str) -> str:
    """Write a value so that botsvc and Compose read it alike, or raise ValueError if they cannot."""
    if re.fullmatch(r"[\w@%+=:,./?~-]*", value, re.ASCII):
        return value
    # The two treat backslashes differently, and Compose expands a $ except in single quotes.
    if value.isprintable() and "\\" not in value:
        if "'" not in value:
            return f"'{value}'"
        if not re.search('[$"]', value):
            return f'"{value}"'
    raise ValueError("cannot hold a backslash, a line break, or an apostrophe together with a $ or a quotation mark")


def with_changes(text: str, changes: Mapping[str, str]) -> str:
    """Return the file's text with these settings, given by field name. An empty value unsets one.

    A setting's first line is changed in place. Any line that would clash with it is commented out: a repeat, its _FILE
    form, a misspelling, or a line that cannot be parsed.
    """
    lines, missing = [], dict(changes)
    for entry in parse_stream(io.StringIO(text, newline=None)):
        original = entry.original.string
        line = original.lstrip()
        blank_lines = original.removesuffix(line)
        found = re.match(rf"(?:export +)?{PREFIX}(\w+)", clean_text(line), re.IGNORECASE)
        name = found[1].lower() if found else ""
        if name in missing and _value_in(line) is not None:
            line = f"{PREFIX}{name.upper()}={quote(missing.pop(name))}{_comment_in(line)}\n"
            # Compose would take a comment for the value if nothing came before it.
            line = re.sub(r"^(\w+=)(?=\s+#)", r"\1''", line)
        elif (misspelled_name(name) or name).removesuffix("_file") in changes:
            line = "".join(f"# {each}" for each in line.splitlines(keepends=True))
        lines.append(blank_lines + line)
    kept = "".join(lines).removesuffix("\n") + "\n" if text.strip() else _HEADING
    return kept + "".join(f"{PREFIX}{name.upper()}={quote(value)}\n" for name, value in missing.items() if value)


def _value_in(line: str) -> str | None:
    return next((entry.value for entry in parse_stream(io.StringIO(clean_text(line)))), None)


def _comment_in(line: str) -> str:
    """Return the comment at the end of a line, with the spaces before it."""
    for mark in re.finditer(r"[ \t]+#", line):
        if _value_in(line[: mark.start()]) == _value_in(line):
            return line[mark.start() :].rstrip()
    return ""


def check_writable(path: Path) -> None:
    """Raise StartupError if `save` could not replace this file, so that no question is asked in vain."""
    target = path.resolve()
    if target.exists() and not target.is_file():
        raise StartupError(f"{target} is not a file. Move it away, and run this again.")
    if not os.access(target.parent, os.W_OK):
        raise StartupError(
            f"This user may not write to {target.parent}. Run this in the service's folder, as its user."
        )


def save(path: Path, changes: Mapping[str, str]) -> None:
    """Apply the changes to the file in one step, and leave it readable only by its owner."""
    target = path.resolve()
    try:
        text = with_changes(decode(target.read_bytes()) if target.exists() else "", changes)
        _replace(target, text)
    except OSError as error:
        raise StartupError(f"{target} cannot be written: {error.strerror}.") from None


def _replace(target: Path, text: str) -> None:
    descriptor, temporary = tempfile.mkstemp(prefix=f"{target.name}.", dir=target.parent)
    try:
        with os.fdopen(descriptor, "w", encoding="utf-8") as file:
            # Under sudo, the service's user must still be able to read it.
            if os.geteuid() == 0:
                owner = (target if target.exists() else target.parent).stat()
                os.fchown(descriptor, owner.st_uid, owner.st_gid)
            file.write(text)
            file.flush()
            os.fsync(descriptor)
        Path(temporary).replace(target)
    finally:
        Path(temporary).unlink(missing_ok=True)
    folder = os.open(target.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
