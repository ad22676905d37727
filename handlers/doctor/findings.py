"""The result of a check, and the report that prints all results."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum

import click

from botsvc.common.redaction import redact
from botsvc.errors import StartupError

_MAX_QUOTE_LENGTH = 200


class Level(StrEnum):
    """How serious a finding is. Any failure makes the command exit with status 1."""

    OK = "ok"
    WARNING = "warning"
    FAILURE = "failure"


_COLOURS = {Level.OK: "green", Level.WARNING: "yellow", Level.FAILURE: "red"}


@dataclass(frozen=True)
class Finding:
    """The result of one check. `fix` says how to fix the problem, if there is one."""

    level: Level
    text: str
    fix: str = ""


# By subject, in the order of printing.
Findings = dict[str, Finding]


def ok(text: str) -> Finding:
    return Finding(Level.OK, text)


def warning(text: str, fix: str) -> Finding:
    return Finding(Level.WARNING, text, fix)


def failure(text: str, fix: str) -> Finding:
    return Finding(Level.FAILURE, text, fix)


def problem(text: str, fix: str, *, is_failure: bool) -> Finding:
    """Return a failure or a warning, depending on `is_failure`."""
    return failure(text, fix) if is_failure else warning(text, fix)


def startup_failure(error: StartupError, fix: str) -> Finding:
    """Turn an error that would stop the service from starting into a failure with the same text.

    The error's first sentence is the problem, and the rest is the fix. `fix` is used if there is only one sentence.
    """
    text, _, error_fix = str(error).partition(". ")
    return failure(text.rstrip(".") + ".", error_fix or fix)


def redacted(finding: Finding) -> Finding:
    return Finding(finding.level, redact(finding.text), redact(finding.fix))


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, in the plural if needed."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def quoted(text: object) -> str:
    """Quote another program's text, redacted and truncated.

    Redaction comes first, because a truncated secret would no longer be recognised.
    """
    return f'"{redact(str(text))[:_MAX_QUOTE_LENGTH]}"'


def report(findings: Mapping[str, Finding]) -> str:
    """Format the findings as aligned, coloured lines, followed by the totals."""
    width, lines = max(map(len, findings)), []
    for subject, finding in findings.items():
        level = click.style(f"{finding.level:7}", fg=_COLOURS[finding.level])
        lines.append(f"{level}  {subject:{width}}  {_printable(finding.text)}")
        if finding.fix:
            lines.append(f"{'':7}  {'':{width}}  Mend: {_printable(finding.fix)}")
    levels = Counter(finding.level for finding in findings.values())
    lines += ["", f"{counted(levels[Level.FAILURE], 'failure')}, {counted(levels[Level.WARNING], 'warning')}."]
    return "\n".join(lines)


def _printable(text: str) -> str:
    """Replace line breaks and terminal control characters with spaces."""
    return "".join(character if character.isprintable() else " " for character in text)
