"""Holds the present settings and the new answers, and asks for one value at a time."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path

import click

from botsvc.config import (
    PREFIX,
    extract_settings,
    known_names,
    misspelled_name,
    parse_domain,
    parse_env_file,
    unquoted,
    validate_settings,
)
from botsvc.errors import StartupError
from handlers.setup.env_file import quote

_WORDS_FOR_NOTHING = ("none", "no", "n", "off", "skip", "-")


class Answers:
    """The settings as text, by field name. Each is read by itself, so that a bad one does not hide the others."""

    def __init__(self, environment: Mapping[str, str], env_file: Path, *, is_interactive: bool) -> None:
        self.is_interactive = is_interactive
        # What is to be written to the file.
        self.changes: dict[str, str] = {}
        # Why a present setting cannot be used.
        self.problems: dict[str, str] = {}
        self._present: dict[str, str] = {}
        self._in_own_file: set[str] = set()
        entries = parse_env_file(env_file)
        # A blank repeat, as the example file leaves below a pasted line, must not make us erase the value.
        self._add({entry.key: entry.value for entry in entries if entry.key and entry.value})
        for entry in entries:
            found = re.match(rf"\s*(?:EXPORT +)?{PREFIX}(\w+)", entry.original.string.upper())
            if found and entry.value is None:
                self.problems[_field(found[1])] = f"The line for {PREFIX}{found[1]} is not in the form NAME=value."
        self._add(environment)

    def _add(self, source: Mapping[str, str]) -> None:
        by_field: dict[str, dict[str, str]] = {}
        for name, value in source.items():
            if name.upper().startswith(PREFIX) and unquoted(value):
                by_field.setdefault(_field(name[len(PREFIX) :]), {})[name] = value
        for field, variables in by_field.items():
            try:
                if field in known_names() and (value := extract_settings(variables).get(field, "")):
                    _validate(field, value)
                    self._present[field] = value
                    self.problems.pop(field, None)
                    if any(name.upper().endswith("_FILE") for name in variables):
                        self._in_own_file.add(field)
            except StartupError as error:
                self._present.pop(field, None)
                self.problems[field] = str(error)

    def __getitem__(self, field: str) -> str:
        return self.changes.get(field, self._present.get(field, ""))

    def __setitem__(self, field: str, value: str) -> None:
        self.problems.pop(field, None)
        # A secret that is kept in a file of its own is not copied.
        if field in self._in_own_file and value == self._present.get(field):
            self.changes.pop(field, None)
        else:
            self.changes[field] = value

    def resume(self, draft: Path) -> None:
        """Take up the answers that an interrupted run saved."""
        for entry in parse_env_file(draft):
            if entry.key and entry.value:
                self[_field(entry.key.removeprefix(PREFIX))] = entry.value

    def ask(
        self,
        field: str,
        question: str,
        given: str | None,
        *,
        flag: str = "",
        default: str = "",
        is_secret: bool = False,
        is_required: bool = False,
        prepare: Callable[[str], str] = str,
    ) -> str:
        """Return a valid value: `given` if a flag gave one, else the user's answer, else the present one or `default`.

        `prepare` tidies the text, and may reject it with StartupError. A person is asked again after a bad answer.
        """
        while True:
            try:
                text = given
                if text is None:
                    text = self._read(field, question, self[field] or default, is_secret, is_required)
                text = unquoted(text)
                if text and text.lower() not in _WORDS_FOR_NOTHING:
                    return self.checked(field, prepare(text))
                if is_required:
                    raise StartupError(f"{PREFIX}{field.upper()} is needed.")
                return ""
            except StartupError as error:
                if given is not None or not self.is_interactive:
                    raise StartupError(f"{error} Give it with {flag}." if flag else str(error)) from None
                click.secho(str(error), fg="red")

    def _read(self, field: str, question: str, default: str, is_secret: bool, is_required: bool) -> str:
        problem = self.problems.get(field)
        if not self.is_interactive:
            if problem:
                raise StartupError(problem)
            return default
        if problem:
            click.secho(f"The present value cannot be used. {problem}", fg="yellow")
            del self.problems[field]
        shown = "Enter keeps the present one" if default and is_secret else default or "none" * (not is_required)
        label = question + " (hidden)" * is_secret + f" [{shown}]" * bool(shown)
        return str(click.prompt(label, default="", show_default=False, hide_input=is_secret)).strip() or default

    @staticmethod
    def checked(field: str, value: str) -> str:
        """Return the value if it is valid and can be written to .env. Otherwise raise StartupError."""
        _validate(field, value)
        try:
            quote(value)
        except ValueError as error:
            raise StartupError(f"{PREFIX}{field.upper()} {error}.") from None
        return value


def domain_in(text: str) -> str:
    """Return the host name in a domain as it was typed, or raise StartupError."""
    try:
        return parse_domain(text)
    except ValueError as error:
        raise StartupError(f"{PREFIX}DOMAIN {error}.") from None


def _validate(field: str, value: str) -> None:
    if field == "domain":
        domain_in(value)
    validate_settings({field: value})


def _field(name: str) -> str:
    """Return the field that a name without its prefix belongs to, even if it is misspelled or is the _FILE form."""
    return (misspelled_name(name.lower()) or name.lower()).removesuffix("_file")
