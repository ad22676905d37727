"""Exchange API credentials."""

from dataclasses import dataclass, field

from botsvc.common.redaction import register_secrets


@dataclass(frozen=True)
class Credentials:
    """An API key and its secret, which are redacted from the log for as long as this object lives."""

    key: str = field(repr=False)
    secret: str = field(repr=False)

    def __post_init__(self) -> None:
        register_secrets(self, self.key, self.secret)
