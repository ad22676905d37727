"""A simulated exchange's clock, which can be offset from the local one."""

import time
from datetime import UTC, datetime


class Clock:
    """The local time plus an adjustable offset.

    Times are stored unshifted and get the offset when they are formatted, as if the clock had always been off.
    """

    def __init__(self) -> None:
        self.offset_seconds: float = 0

    def now(self) -> float:
        return time.time() + self.offset_seconds

    def milliseconds(self, at: float) -> int:
        return int((at + self.offset_seconds) * 1000)

    def iso(self, at: float) -> str:
        moment = datetime.fromtimestamp(at + self.offset_seconds, UTC)
        return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")
