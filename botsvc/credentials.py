"""An exchange API key and its secret."""

from dataclasses import dataclass, field

from botsvc.redaction import keep_secret


@dataclass(frozen=True)
class Credentials:
    key: str = field(repr=False)
    secret: str = field(repr=False)

    def __post_init__(self) -> None:
        keep_secret(self, self.key, self.secret)
