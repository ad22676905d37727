"""The kinds of violation that a campaign looks for, and the result of a check."""

from collections import Counter
from dataclasses import dataclass, field
from enum import StrEnum

MOVE_SECONDS = 15


class Violation(StrEnum):
    """A kind of broken guarantee."""

    DOUBLED = "doubled orders"
    NO_OUTCOME = "accepted alerts and confirmations with no outcome"
    FILL_UNTOLD = "fills untold"
    LIQUIDATION_UNTOLD = "liquidations untold"
    EXIT_OPEN = "exits still open at the end of the calm"
    NOT_OWNED = "sales of coins or of a position that the trade did not own"
    FALSE_STOP = "stops and targets fired with no real cross"
    BLOCKED = "markets still blocked by an unknown order at the end of the calm"
    PROFIT_WRONG = "told profits that differ from the exchange's books"
    LEDGER_WRONG = "orders that the ledger has wrong"
    UNACCOUNTED = "exchange orders unaccounted for"
    LEAK = "secrets in a log, a chat or the database"
    ERROR = "tracebacks and errors in the logs"
    SLOW_MOVE = f"moves of accounts that took over {MOVE_SECONDS} s"


class KnownLimit(StrEnum):
    """A kind of case that the guarantees do not cover. These are counted apart from violations."""

    UNDATED = "alerts with no id or date that traded twice: their copies came too far apart, or either side of a target"
    LATE = "unknown orders that were found, but reached the exchange late: held up, frozen, or a later one alike"
    UNSEEN = "orders placed elsewhere and cancelled unfilled between two looks"
    UNFOUND = "orders that were told as unknown, and were cancelled unfilled before a look could find them"
    IN_PARTS = "liquidations on Cobidex, which reports none, that were told in parts, or summed with a part of another"
    RACED = "exits that sold too much, because someone else changed the position as they were on their way"
    INHERITED = "stops on the exchange that stayed on a shared position, and closed a hook's later entry with it"
    UNPRICED = "partly filled orders still open on BitDAX, which gives a price only when an order ends"


@dataclass
class Findings:
    """The result of a check: the cases of each kind, and counts for the report."""

    violations: dict[Violation, list[str]] = field(default_factory=lambda: {kind: [] for kind in Violation})
    limits: dict[KnownLimit, list[str]] = field(default_factory=lambda: {kind: [] for kind in KnownLimit})
    figures: Counter[str] = field(default_factory=Counter)
    # Why each order was called unknown.
    unknown_causes: Counter[str] = field(default_factory=Counter)

    @property
    def broken(self):
        """The violations that have at least one case."""
        return {kind: cases for kind, cases in self.violations.items() if cases}
