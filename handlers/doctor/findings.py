"""What a check finds, and how it is printed."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum

import click

from botsvc.common.redaction import redact
from botsvc.errors import StartupError

_LONGEST_QUOTE = 200


class Level(StrEnum):
    OK = "ok"
    WARNING = "warning"
    FAILURE = "failure"


_COLOURS = {Level.OK: "green", Level.WARNING: "yellow", Level.FAILURE: "red"}


@dataclass(frozen=True)
class Finding:
    level: Level
    text: str
    mend: str = ""


# By subject, in the order of printing.
Findings = dict[str, Finding]


def ok(text: str) -> Finding:
    return Finding(Level.OK, text)


def warning(text: str, mend: str) -> Finding:
    return Finding(Level.WARNING, text, mend)


def failure(text: str, mend: str) -> Finding:
    return Finding(Level.FAILURE, text, mend)


def problem(text: str, mend: str, *, is_failure: bool) -> Finding:
    return failure(text, mend) if is_failure else warning(text, mend)


def startup_failure(error: StartupError, mend: str) -> Finding:
    """What would stop a start, in the same words. `mend` is for an error that names none after its first sentence."""
    text, _, its_mend = str(error).partition(". ")
    return failure(text.rstrip(".") + ".", its_mend or mend)


def redacted(finding: Finding) -> Finding:
    return Finding(finding.level, redact(finding.text), redact(finding.mend))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def quoted(words: object) -> str:
    """Another program's words. Redacted first, since half a secret would no longer be known for one."""
    return f'"{redact(str(words))[:_LONGEST_QUOTE]}"'


def report(findings: Mapping[str, Finding]) -> str:
    width, lines = max(map(len, findings)), []
    for subject, finding in findings.items():
        level = click.style(f"{finding.level:7}", fg=_COLOURS[finding.level])
        lines.append(f"{level}  {subject:{width}}  {_printable(finding.text)}")
        if finding.mend:
            lines.append(f"{'':7}  {'':{width}}  Mend: {_printable(finding.mend)}")
    levels = Counter(finding.level for finding in findings.values())
    lines += ["", f"{counted(levels[Level.FAILURE], 'failure')}, {counted(levels[Level.WARNING], 'warning')}."]
    return "\n".join(lines)


def _printable(text: str) -> str:
    """One line, with nothing that a terminal would obey."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
