"""An exchange's clock, which may disagree with ours."""

import time
from datetime import UTC, datetime


class Clock:
    """Times are stored as they truly were and shifted when shown, as if the clock had always been off."""

    def __init__(self) -> None:
        self.offset_seconds: float = 0

    def now(self) -> float:
        return time.time() + self.offset_seconds

    def milliseconds(self, at: float) -> int:
        return int((at + self.offset_seconds) * 1000)

    def iso(self, at: float) -> str:
        moment = datetime.fromtimestamp(at + self.offset_seconds, UTC)
        return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")
