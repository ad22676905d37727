"""Helpers for translating other bots' alert formats into the native one."""

from typing import Any

from botsvc.domain.errors import Refusal, quoted
from botsvc.parsing.alerts.dialects.field_names import normalize_key
from botsvc.parsing.alerts.dialects.field_values import refuse_placeholder, scalar
from botsvc.parsing.alerts.json_body import Fields


class ForeignFields:
    """The fields of an alert in another format, which a translator consumes one by one.

    Whatever is left is passed to the native parser, which accepts or refuses it. Keys passed to these methods must be
    in the form that `normalize_key` returns.
    """

    def __init__(self, pairs: Fields) -> None:
        self._pairs = list(pairs)

    def has(self, *keys: str) -> bool:
        """Return whether any of the keys is present."""
        return any(normalize_key(key) in keys for key, _ in self._pairs)

    def take_text(self, key: str) -> str | None:
        """Remove a field and return its text, or None if it is absent. Refuse an empty or unfilled value."""
        value = self._take(key)
        if value is _ABSENT:
            return None
        text = scalar(key, value)
        refuse_placeholder(text)
        if not text:
            raise Refusal(f"{quoted(key)} is empty. Give it a value, or leave it out.")
        return text

    def take_object(self, key: str) -> "ForeignFields | None":
        """Remove a nested object and return its fields.

        Return None if the key is absent, or if it holds a plain value, which is then left in place.
        """
        is_object = any(normalize_key(name) == key and isinstance(value, Fields) for name, value in self._pairs)
        return ForeignFields(self._take(key)) if is_object else None

    def drop(self, *keys: str) -> None:
        self._pairs = [(key, value) for key, value in self._pairs if normalize_key(key) not in keys]

    def refuse_the_rest(self, where: str) -> None:
        """Refuse the alert if any field has not been consumed. `where` names this object in the refusal."""
        if self._pairs:
            raise unsupported(f"{quoted(self._pairs[0][0])} in {where}")

    def to_native(self, **native: str | None) -> Fields:
        """Return the remaining fields, followed by those of the translated fields that are not None."""
        return Fields([*self._pairs, *((name, value) for name, value in native.items() if value is not None)])

    def _take(self, key: str) -> Any:
        values = [value for name, value in self._pairs if normalize_key(name) == key]
        if any(value != values[0] for value in values):
            raise Refusal(f"{quoted(key)} is given twice. Keep one.")
        self.drop(key)
        return values[0] if values else _ABSENT


_ABSENT = object()


def unsupported(what: str) -> Refusal:
    """Return the refusal for a feature that the service does not support."""
    return Refusal(f"I do not support {what}, and will not trade as if it were not there.")
