"""An exchange API key and its secret."""

from dataclasses import dataclass, field

from botsvc.common.redaction import register_secrets


@dataclass(frozen=True)
class Credentials:
    key: str = field(repr=False)
    secret: str = field(repr=False)

    def __post_init__(self) -> None:
        register_secrets(self, self.key, self.secret)
