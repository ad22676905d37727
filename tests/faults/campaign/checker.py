"""Sets the exchanges' own books against our ledger and the chat."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from decimal import Decimal
from enum import StrEnum

from botsvc.domain.hook_rules import HookRules
from tests.faults.campaign.evidence import amounts_in, read_chat, read_ledger
from tests.faults.campaign.record import whose

MOVE_SECONDS = 15
# How long an exchange may sit on a request, and a second for the rounding of a message's date.
_SLOW_SECONDS = 3
_STATES = {"open": ("open", "part_filled")}
_IN_DOUBT = ("unknown", "presumed_placed", "presumed_absent")
_FILL = ("✅ Filled", "🔹 Partly filled")
_WHY_NOT = ("⛔", "❓ Unknown", "ℹ️ Alert", "❔")
_LOSS = ("💥", "❓ Position gone")


class Violation(StrEnum):
    DOUBLED = "doubled orders"
    NO_OUTCOME = "accepted alerts and confirmations with no outcome"
    FILL_UNTOLD = "fills untold"
    LIQUIDATION_UNTOLD = "liquidations untold"
    LEDGER_WRONG = "orders that the ledger has wrong"
    UNACCOUNTED = "exchange orders unaccounted for"
    LEAK = "secrets in a log, a chat or the database"
    ERROR = "tracebacks and errors in the logs"
    SLOW_MOVE = f"moves of accounts that took over {MOVE_SECONDS} s"


class Limit(StrEnum):
    """Where a promise ends. These are counted apart."""

    UNDATED = "alerts with no id or date that traded twice: their copies came too far apart, or either side of a target"
    LATE = "unknown orders that were found, but reached the exchange late: after a freeze, or as a later one alike"
    UNSEEN = "orders placed elsewhere and cancelled unfilled between two looks"
    UNFOUND = "orders that were told as unknown, and were cancelled unfilled before a look could find them"
    IN_PARTS = "liquidations on Cobidex, which reports none, that were told in parts, or summed with a part of another"
    UNPRICED = "partly filled orders still open on BitDAX, which gives a price only when an order ends"


@dataclass
class Findings:
    violations: dict[Violation, list[str]] = field(default_factory=lambda: {kind: [] for kind in Violation})
    limits: dict[Limit, list[str]] = field(default_factory=lambda: {kind: [] for kind in Limit})
    figures: Counter[str] = field(default_factory=Counter)
    # Why each order was called unknown.
    doubts: Counter[str] = field(default_factory=Counter)

    @property
    def broken(self):
        return {kind: cases for kind, cases in self.violations.items() if cases}


class Checker:
    def __init__(self, stage, record):
        self._stage, self._record = stage, record
        self._ledger = read_ledger(stage)
        self._rows = {(row.account, row.market, row.exchange_id): row for row in self._ledger}
        self._chats = {trader.user: read_chat(trader.user) for trader in stage.traders}
        self._findings = Findings()

    def check(self):
        orders = self._attribute()
        self._check_doubles(orders)
        self._check_outcomes(orders)
        self._check_ledger()
        self._check_fills_told()
        self._check_liquidations_told()
        self._check_logs()
        for how, moves in self._record.moves.items():
            for seconds in (each for each in moves if each > MOVE_SECONDS):
                self._found(Violation.SLOW_MOVE, f"{seconds:.1f} s after a replica was {how}")
        self._count()
        return self._findings

    def _found(self, kind, case):
        self._findings.violations[kind].append(case)

    def _row(self, taken):
        return self._rows.get((taken.account, taken.market, taken.exchange_id))

    def _attribute(self):
        """The exchange's orders for each intent and account.

        An order is known by its size. Where the service works the size out, as for a close, its ledger must name the
        alert; and an order that the ledger does not claim is taken for a repeat of an earlier one with that size.
        """
        intents = self._record.intents
        by_note = {intent.note: intent for intent in intents if intent.note}
        by_size = {(each, i.market, i.side, i.size, False): i for i in intents if i.side for each in i.accounts}
        earlier, orders = {}, defaultdict(list)
        for taken in self._record.taken:
            row = self._row(taken)
            is_claimed = row is not None and row.origin != "elsewhere"
            if taken.by_hand or taken.is_liquidation:
                if row is None and taken.order.status == "cancelled" and not taken.order.filled:
                    self._findings.limits[Limit.UNSEEN].append(str(taken))
                elif row is None or is_claimed:
                    self._found(Violation.UNACCOUNTED, f"{taken}, not ours, is {f'#{row.id}' if row else 'not known'}")
                continue
            terms = (taken.account, taken.market, taken.order.side, taken.order.quantity, taken.reduces)
            claim = row if is_claimed else None if row else self._doubted_twin(taken)
            named = by_note.get(claim.note) if claim else None
            is_worked_out = named and (taken.reduces or not named.side) and taken.account in named.accounts
            intent = earlier[terms] = named if is_worked_out else by_size.get(terms) or earlier.get(terms)
            if intent:
                orders[intent, taken.account].append(taken)
            if intent and row is None and self._ended_in_doubt(taken, intent):
                self._findings.limits[Limit.UNFOUND].append(str(taken))
            elif not (intent and is_claimed and row.note == intent.note):
                state = f"#{row.id}, from {row.note or row.origin}" if row else "not in the ledger"
                self._found(Violation.UNACCOUNTED, f"{taken}, sent for {intent and intent.note}, is {state}")
        return orders

    def _in_doubt_beside(self, taken):
        """For an order that was cancelled unfilled: the unknown ones in its market, on its side."""
        if taken.order.status != "cancelled" or taken.order.filled:
            return []
        its = (taken.account, taken.market, taken.order.side)
        return [row for row in self._ledger if row.state in _IN_DOUBT and (row.account, row.market, row.side) == its]

    def _doubted_twin(self, taken):
        return next((row for row in self._in_doubt_beside(taken) if row.quantity == taken.order.quantity), None)

    def _ended_in_doubt(self, taken, intent):
        return any(row.note == intent.note for row in self._in_doubt_beside(taken))

    def _check_doubles(self, orders):
        for (intent, _), theirs in orders.items():
            last = {}
            for taken in theirs:
                # A reversal is a close and an entry. A close that was cancelled is sent again for what it left.
                order, before = taken.order, last.get((taken.order.side, taken.reduces))
                last[order.side, taken.reduces] = order
                is_chase = before and before.status == "cancelled" and before.updated_at <= order.created_at
                is_chase = (
                    is_chase and (taken.reduces or intent.action == "close") and order.quantity <= before.unfilled
                )
                if before and not is_chase:
                    times = intent.undated_at or [0]
                    if max(times) - min(times) > HookRules().duplicate_seconds or self._is_target_set_again(intent):
                        self._findings.limits[Limit.UNDATED].append(f"{intent.note}: {taken}")
                    else:
                        self._found(Violation.DOUBLED, f"{intent.note or 'chat'}: {taken} repeats {before.id}")
                elif intent.action == "target" and not taken.reduces and _passes(taken, intent.size):
                    self._found(Violation.DOUBLED, f"{intent.note}: {taken} takes {taken.held} past {intent.size}")

    def _is_target_set_again(self, intent):
        """Undated, the targets A, B, A cannot be told from A, B and a late copy of A."""
        was_sent_twice = len(intent.undated_at or ()) > 2
        return was_sent_twice and any(
            (other.action, other.hook, other.accounts) == ("target", intent.hook, intent.accounts)
            and 0 < abs(other.sent_at - intent.sent_at) < HookRules().duplicate_seconds
            for other in self._record.intents
        )

    def _check_outcomes(self, orders):
        reasons = {
            user: [each for each in chat if each.text.startswith(_WHY_NOT)] for user, chat in self._chats.items()
        }
        spent = set()
        for intent in (each for each in self._record.intents if each.accepted):
            for account in intent.accounts:
                if any(_fulfils(taken, intent) for taken in orders.get((intent, account), ())):
                    self._findings.figures["ended as orders"] += 1
                    continue
                theirs = [each for each in reasons[account.user] if each.account in (None, account.name)]
                notice = next((each for each in theirs if intent.note and each.note == intent.note), None) or next(
                    (each for each in theirs if (each, account) not in spent and _is_about(each, intent)), None
                )
                spent.add((notice, account))
                if notice:
                    self._findings.figures["ended as messages"] += 1
                else:
                    what = f"{intent.note or 'chat'}: {intent.action} {intent.size} {intent.market}"
                    self._found(Violation.NO_OUTCOME, f"{what} of {whose(account)}")

    def _check_ledger(self):
        real = set()
        for taken in self._record.taken:
            order, row = taken.order, self._row(taken)
            real.add(row)
            if row is None:
                continue
            value = sum((trade.quantity * trade.price for trade in order.trades), Decimal(0))
            is_right = (
                row.side == order.side
                and row.state in _STATES.get(order.status, [order.status])
                and row.filled == row.in_fills == order.filled
            )
            is_priced = row.priced == order.filled and abs(row.priced_value - value) <= value / 10**6
            if (
                is_right
                and order.filled
                and not row.priced
                and (taken.account.name, order.status) == ("bitdax", "open")
            ):
                self._findings.limits[Limit.UNPRICED].append(str(taken))
            elif not (is_right and is_priced):
                self._found(
                    Violation.LEDGER_WRONG,
                    f"{taken} is {order.status} with {order.filled} for {value}; #{row.id} is {row.state} "
                    f"with {row.filled}, {row.in_fills} in fills and {row.priced} for {row.priced_value}",
                )
        for row in self._ledger:
            if row not in real and (row.exchange_id or row.filled or row.state == "sending"):
                self._found(Violation.LEDGER_WRONG, f"#{row.id} is {row.state}, and the exchange has no such order")

    def _check_fills_told(self):
        told = {
            (user, notice.account, notice.order_id, amounts_in(notice.head)[0])
            for user, chat in self._chats.items()
            for notice in chat
            if notice.text.startswith(_FILL)
        }
        for taken in self._record.taken:
            account, row, filled = taken.account, self._row(taken), taken.order.filled
            if filled and not taken.is_liquidation:
                self._findings.figures["filled orders"] += 1
                if (account.user, account.name, row and row.id, filled) not in told:
                    self._found(Violation.FILL_UNTOLD, f"{filled} of {taken}, {f'#{row.id}' if row else 'not known'}")

    def _check_liquidations_told(self):
        """Each needs a later notice with its side and its size, or shares one that has the sum of several.

        Where the exchange reports none, the sizes of later notices need only cover it.
        """
        waiting = defaultdict(list)
        for each in self._record.liquidations:
            waiting[each.account, each.market, "long" if each.quantity > 0 else "short"].append(each)
        for (account, market, side), untold in waiting.items():
            seen, spare = set(), []
            for notice in self._chats[account.user]:
                is_loss = notice.text.startswith(_LOSS) and notice.account == account.name
                if is_loss and f": {side} " in notice.head and market in notice.head:
                    past = [each for each in untold if int(each.at) <= notice.at]
                    for each in (told := _adding_up_to(past, amounts_in(notice.head)[0])):
                        untold.remove(each)
                    if not told and notice.text not in seen and account.name == "cobidex":
                        spare.append([notice.at, amounts_in(notice.head)[0]])
                    seen.add(notice.text)
            for each in untold:
                case = f"{side} {abs(each.quantity)} of {whose(account)}"
                if _draw(spare, each):
                    self._findings.limits[Limit.IN_PARTS].append(case)
                else:
                    self._found(Violation.LIQUIDATION_UNTOLD, case)

    def _check_logs(self):
        stage = self._stage
        log, chats = stage.log, "".join(notice.text for chat in self._chats.values() for notice in chat)
        keys = {secret for account in stage.accounts for secret in (account.held.key, account.held.secret)}
        # A hook's URL is shown to its owner, and a key to nobody.
        places = {"the log": log, "the database": stage.database.contents().decode("latin-1"), "a chat": chats}
        for place, text in places.items():
            for secret in keys if text is chats else stage.world.secrets:
                if secret in text:
                    self._found(Violation.LEAK, f"one of {len(secret)} characters, in {place}")
        for error in re.findall(r"^\S+ \[(?:error|critical).*(?:\nTraceback)?|^Traceback.*", log, re.MULTILINE):
            self._found(Violation.ERROR, " ".join(error.split()))

    def _count(self):
        figures, notices = self._findings.figures, [(user, each) for user, chat in self._chats.items() for each in chat]
        figures["notices"] = len(notices)
        # Only a notice that names its order or its alert can be told from another that reads the same.
        named = Counter((user, each.text) for user, each in notices if each.order_id or each.note)
        figures["repeated"] = named.total() - len(named)
        unknown = {each.order_id: each for _, each in notices if each.text.startswith("❓ Unknown") and each.order_id}
        self._findings.doubts.update(_cause(each.text) for each in unknown.values())
        for taken in self._record.taken:
            notice = (row := self._row(taken)) and unknown.get(row.id)
            if notice and taken.order.created_at > notice.at + _SLOW_SECONDS:
                self._findings.limits[Limit.LATE].append(str(taken))
        for row in (each for each in self._ledger if each.id in unknown):
            figures["unknown"] += 1
            figures["found" if row.exchange_id else row.state] += 1 if row.state != "unknown" else 0
        figures["still unknown"] = sum(row.state == "unknown" for row in self._ledger)


def _passes(taken, target):
    sign = 1 if taken.order.side == "buy" else -1
    return sign * taken.held + taken.order.quantity > sign * target


def _fulfils(taken, intent):
    """The close that begins a reversal is only half of its outcome."""
    if not taken.reduces or intent.action == "close":
        return True
    return intent.action == "target" and (intent.size > 0) == (taken.order.side == "sell")


def _is_about(notice, intent):
    """For a notice with no note: one about a chat order, a remark on an alert, or an offer."""
    asked = notice.text.split("\n")[2] if notice.text.startswith("❔") else notice.head
    hook = re.search(r"hook ([\w-]+)$", notice.text, re.MULTILINE)
    if notice.note or notice.at < int(intent.sent_at) or (hook and hook[1]) != intent.hook:
        return False
    is_its_market = intent.market[:3] in asked and (
        not intent.market.endswith(".P") or intent.action in asked.replace("position", "target")
    )
    return is_its_market and amounts_in(asked)[:1] == ([] if intent.size is None else [intent.size])


def _adding_up_to(liquidations, quantity):
    """The latest that do, since an earlier one of the same size may have been told in parts."""
    starts = range(len(liquidations))[::-1]
    runs = (liquidations[a : a + n] for n in range(1, len(liquidations) + 1) for a in starts)
    return next((run for run in runs if abs(sum(each.quantity for each in run)) == quantity), [])


def _draw(spare, liquidation):
    """Whether later notices that nothing else has claimed cover its whole size. It uses them up."""
    left = abs(liquidation.quantity)
    for notice in (each for each in spare if each[0] >= int(liquidation.at)):
        taken = min(left, notice[1])
        left, notice[1] = left - taken, notice[1] - taken
    return not left


def _cause(text):
    causes = {"in time": "timeout", "broke": "reset", "web page": "HTML", "service stopped": "crash", "error": "5xx"}
    return next((cause for words, cause in causes.items() if words in text), "other")
