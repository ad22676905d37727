"""Checks the guarantees, by comparing the exchanges' orders with the service's database, chats and logs."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from decimal import Decimal
from enum import StrEnum

from botsvc.domain.hook_rules import HookRules
from tests.faults.campaign.record import describe_account
from tests.faults.campaign.service_data import amounts_in, read_chat, read_orders

MOVE_SECONDS = 15
# How long an exchange may delay a request, plus a second for the rounding of a message's date.
_SLOW_SECONDS = 3
_STATES = {"open": ("open", "part_filled")}
_UNCERTAIN = ("unknown", "presumed_placed", "presumed_absent")
_FILL = ("✅ Filled", "🔹 Partly filled")
_NO_ORDER = ("⛔", "❓ Unknown", "ℹ️ Alert", "❔")
_LOSS = ("💥", "❓ Position gone")


class Violation(StrEnum):
    """A kind of broken guarantee."""

    DOUBLED = "doubled orders"
    NO_OUTCOME = "accepted alerts and confirmations with no outcome"
    FILL_UNTOLD = "fills untold"
    LIQUIDATION_UNTOLD = "liquidations untold"
    LEDGER_WRONG = "orders that the ledger has wrong"
    UNACCOUNTED = "exchange orders unaccounted for"
    LEAK = "secrets in a log, a chat or the database"
    ERROR = "tracebacks and errors in the logs"
    SLOW_MOVE = f"moves of accounts that took over {MOVE_SECONDS} s"


class KnownLimit(StrEnum):
    """A kind of case that the guarantees do not cover. These are counted apart from violations."""

    UNDATED = "alerts with no id or date that traded twice: their copies came too far apart, or either side of a target"
    LATE = "unknown orders that were found, but reached the exchange late: after a freeze, or as a later one alike"
    UNSEEN = "orders placed elsewhere and cancelled unfilled between two looks"
    UNFOUND = "orders that were told as unknown, and were cancelled unfilled before a look could find them"
    IN_PARTS = "liquidations on Cobidex, which reports none, that were told in parts, or summed with a part of another"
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


class Checker:
    """Reads the service's stored orders and chats once, and checks them against the record."""

    def __init__(self, env, record):
        self._env, self._record = env, record
        self._stored_orders = read_orders(env)
        self._rows = {(row.account, row.market, row.exchange_id): row for row in self._stored_orders}
        self._chats = {trader.user: read_chat(trader.user) for trader in env.traders}
        self._findings = Findings()

    def check(self):
        orders = self._attribute()
        self._check_doubles(orders)
        self._check_outcomes(orders)
        self._check_stored_orders()
        self._check_fills_notified()
        self._check_liquidations_notified()
        self._check_logs()
        for how, moves in self._record.moves.items():
            for seconds in (each for each in moves if each > MOVE_SECONDS):
                self._add_violation(Violation.SLOW_MOVE, f"{seconds:.1f} s after a replica was {how}")
        self._count()
        return self._findings

    def _add_violation(self, kind, case):
        self._findings.violations[kind].append(case)

    def _row(self, placed):
        return self._rows.get((placed.account, placed.market, placed.exchange_id))

    def _attribute(self):
        """Return the exchange's orders by intent and account, and report those that are unaccounted for.

        An order is identified by its size. Where the service computes the size, as for a close, its stored order must
        name the alert. An order that the service does not claim is treated as a repeat of an earlier one with that
        size.
        """
        intents = self._record.intents
        by_note = {intent.note: intent for intent in intents if intent.note}
        by_size = {(each, i.market, i.side, i.size, False): i for i in intents if i.side for each in i.accounts}
        earlier, orders = {}, defaultdict(list)
        for placed in self._record.exchange_orders:
            row = self._row(placed)
            is_claimed = row is not None and row.origin != "elsewhere"
            if placed.manual or placed.is_liquidation:
                if row is None and placed.order.status == "cancelled" and not placed.order.filled:
                    self._findings.limits[KnownLimit.UNSEEN].append(str(placed))
                elif row is None or is_claimed:
                    self._add_violation(
                        Violation.UNACCOUNTED, f"{placed}, not ours, is {f'#{row.id}' if row else 'not known'}"
                    )
                continue
            terms = (placed.account, placed.market, placed.order.side, placed.order.quantity, placed.reduces)
            claim = row if is_claimed else None if row else self._uncertain_match(placed)
            named = by_note.get(claim.note) if claim else None
            is_sized_by_service = named and (placed.reduces or not named.side) and placed.account in named.accounts
            intent = earlier[terms] = named if is_sized_by_service else by_size.get(terms) or earlier.get(terms)
            if intent:
                orders[intent, placed.account].append(placed)
            if intent and row is None and self._ended_uncertain(placed, intent):
                self._findings.limits[KnownLimit.UNFOUND].append(str(placed))
            elif not (intent and is_claimed and row.note == intent.note):
                state = f"#{row.id}, from {row.note or row.origin}" if row else "not in the ledger"
                self._add_violation(Violation.UNACCOUNTED, f"{placed}, sent for {intent and intent.note}, is {state}")
        return orders

    def _uncertain_candidates(self, placed):
        """If the order was cancelled unfilled, return the uncertain stored orders of its market and side."""
        if placed.order.status != "cancelled" or placed.order.filled:
            return []
        key = (placed.account, placed.market, placed.order.side)
        return [
            row for row in self._stored_orders if row.state in _UNCERTAIN and (row.account, row.market, row.side) == key
        ]

    def _uncertain_match(self, placed):
        return next((row for row in self._uncertain_candidates(placed) if row.quantity == placed.order.quantity), None)

    def _ended_uncertain(self, placed, intent):
        return any(row.note == intent.note for row in self._uncertain_candidates(placed))

    def _check_doubles(self, orders):
        """Report each intent that traded twice on one account, or overshot its target."""
        for (intent, _), theirs in orders.items():
            last = {}
            for placed in theirs:
                # A reversal is a close and an entry. A close that was cancelled is sent again for what it left.
                order, before = placed.order, last.get((placed.order.side, placed.reduces))
                last[order.side, placed.reduces] = order
                is_retry = before and before.status == "cancelled" and before.updated_at <= order.created_at
                is_retry = (
                    is_retry and (placed.reduces or intent.action == "close") and order.quantity <= before.unfilled
                )
                if before and not is_retry:
                    times = intent.undated_at or [0]
                    if max(times) - min(times) > HookRules().duplicate_seconds or self._is_target_set_again(intent):
                        self._findings.limits[KnownLimit.UNDATED].append(f"{intent.note}: {placed}")
                    else:
                        self._add_violation(Violation.DOUBLED, f"{intent.note or 'chat'}: {placed} repeats {before.id}")
                elif intent.action == "target" and not placed.reduces and _overshoots(placed, intent.size):
                    self._add_violation(
                        Violation.DOUBLED, f"{intent.note}: {placed} takes {placed.position_before} past {intent.size}"
                    )

    def _is_target_set_again(self, intent):
        """Return whether an undated target was sent twice, close in time to another target of the same hook.

        Without dates, the targets A, B, A cannot be distinguished from A, B and a late copy of A.
        """
        was_sent_twice = len(intent.undated_at or ()) > 2
        return was_sent_twice and any(
            (other.action, other.hook, other.accounts) == ("target", intent.hook, intent.accounts)
            and 0 < abs(other.sent_at - intent.sent_at) < HookRules().duplicate_seconds
            for other in self._record.intents
        )

    def _check_outcomes(self, orders):
        """Check that every accepted intent ended, on each account, as an order or as a message that says why not."""
        reasons = {
            user: [each for each in chat if each.text.startswith(_NO_ORDER)] for user, chat in self._chats.items()
        }
        used = set()
        for intent in (each for each in self._record.intents if each.accepted):
            for account in intent.accounts:
                if any(_fulfils(placed, intent) for placed in orders.get((intent, account), ())):
                    self._findings.figures["ended as orders"] += 1
                    continue
                theirs = [each for each in reasons[account.user] if each.account in (None, account.name)]
                notification = next(
                    (each for each in theirs if intent.note and each.note == intent.note), None
                ) or next((each for each in theirs if (each, account) not in used and _is_about(each, intent)), None)
                used.add((notification, account))
                if notification:
                    self._findings.figures["ended as messages"] += 1
                else:
                    what = f"{intent.note or 'chat'}: {intent.action} {intent.size} {intent.market}"
                    self._add_violation(Violation.NO_OUTCOME, f"{what} of {describe_account(account)}")

    def _check_stored_orders(self):
        """Check that the stored orders match the exchanges' in side, state, filled quantity and value."""
        real = set()
        for placed in self._record.exchange_orders:
            order, row = placed.order, self._row(placed)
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
                and (placed.account.name, order.status) == ("bitdax", "open")
            ):
                self._findings.limits[KnownLimit.UNPRICED].append(str(placed))
            elif not (is_right and is_priced):
                self._add_violation(
                    Violation.LEDGER_WRONG,
                    f"{placed} is {order.status} with {order.filled} for {value}; #{row.id} is {row.state} "
                    f"with {row.filled}, {row.in_fills} in fills and {row.priced} for {row.priced_value}",
                )
        for row in self._stored_orders:
            if row not in real and (row.exchange_id or row.filled or row.state == "sending"):
                self._add_violation(
                    Violation.LEDGER_WRONG, f"#{row.id} is {row.state}, and the exchange has no such order"
                )

    def _check_fills_notified(self):
        notified = {
            (user, notification.account, notification.order_id, amounts_in(notification.headline)[0])
            for user, chat in self._chats.items()
            for notification in chat
            if notification.text.startswith(_FILL)
        }
        for placed in self._record.exchange_orders:
            account, row, filled = placed.account, self._row(placed), placed.order.filled
            if filled and not placed.is_liquidation:
                self._findings.figures["filled orders"] += 1
                if (account.user, account.name, row and row.id, filled) not in notified:
                    self._add_violation(
                        Violation.FILL_UNTOLD, f"{filled} of {placed}, {f'#{row.id}' if row else 'not known'}"
                    )

    def _check_liquidations_notified(self):
        """Check that each liquidation has a later notification with its side and size.

        Several may share one notification that gives their sum. Where the exchange reports no liquidations, the sizes
        of later notifications need only cover it.
        """
        waiting = defaultdict(list)
        for each in self._record.liquidations:
            waiting[each.account, each.market, "long" if each.quantity > 0 else "short"].append(each)
        for (account, market, side), unnotified in waiting.items():
            seen, unclaimed = set(), []
            for notification in self._chats[account.user]:
                is_loss = notification.text.startswith(_LOSS) and notification.account == account.name
                if is_loss and f": {side} " in notification.headline and market in notification.headline:
                    past = [each for each in unnotified if int(each.at) <= notification.at]
                    for each in (notified := _adding_up_to(past, amounts_in(notification.headline)[0])):
                        unnotified.remove(each)
                    if not notified and notification.text not in seen and account.name == "cobidex":
                        unclaimed.append([notification.at, amounts_in(notification.headline)[0]])
                    seen.add(notification.text)
            for each in unnotified:
                case = f"{side} {abs(each.quantity)} of {describe_account(account)}"
                if _consume_cover(unclaimed, each):
                    self._findings.limits[KnownLimit.IN_PARTS].append(case)
                else:
                    self._add_violation(Violation.LIQUIDATION_UNTOLD, case)

    def _check_logs(self):
        """Check for leaked secrets, and for errors in the logs."""
        env = self._env
        log, chats = env.log, "".join(notification.text for chat in self._chats.values() for notification in chat)
        keys = {secret for account in env.accounts for secret in (account.sim_account.key, account.sim_account.secret)}
        # A chat may show a hook's URL to its owner, but never an exchange key.
        places = {"the log": log, "the database": env.database.contents().decode("latin-1"), "a chat": chats}
        for place, text in places.items():
            for secret in keys if text is chats else env.world.secrets:
                if secret in text:
                    self._add_violation(Violation.LEAK, f"one of {len(secret)} characters, in {place}")
        for error in re.findall(r"^\S+ \[(?:error|critical).*(?:\nTraceback)?|^Traceback.*", log, re.MULTILINE):
            self._add_violation(Violation.ERROR, " ".join(error.split()))

    def _count(self):
        figures, notifications = (
            self._findings.figures,
            [(user, each) for user, chat in self._chats.items() for each in chat],
        )
        figures["notices"] = len(notifications)
        # Only a notification that names its order or its alert can be distinguished from another with the same text.
        named = Counter((user, each.text) for user, each in notifications if each.order_id or each.note)
        figures["repeated"] = named.total() - len(named)
        unknown = {
            each.order_id: each for _, each in notifications if each.text.startswith("❓ Unknown") and each.order_id
        }
        self._findings.unknown_causes.update(_cause(each.text) for each in unknown.values())
        for placed in self._record.exchange_orders:
            notification = (row := self._row(placed)) and unknown.get(row.id)
            if notification and placed.order.created_at > notification.at + _SLOW_SECONDS:
                self._findings.limits[KnownLimit.LATE].append(str(placed))
        for row in (each for each in self._stored_orders if each.id in unknown):
            figures["unknown"] += 1
            figures["found" if row.exchange_id else row.state] += 1 if row.state != "unknown" else 0
        figures["still unknown"] = sum(row.state == "unknown" for row in self._stored_orders)


def _overshoots(placed, target):
    sign = 1 if placed.order.side == "buy" else -1
    return sign * placed.position_before + placed.order.quantity > sign * target


def _fulfils(placed, intent):
    """Return whether an order completes an intent. The close that begins a reversal is only half of it."""
    if not placed.reduces or intent.action == "close":
        return True
    return intent.action == "target" and (intent.size > 0) == (placed.order.side == "sell")


def _is_about(notification, intent):
    """Return whether a notification that has no note is about the intent.

    Such a notification concerns a chat order, or is a remark on an alert or an offer.
    """
    asked = notification.text.split("\n")[2] if notification.text.startswith("❔") else notification.headline
    hook = re.search(r"hook ([\w-]+)$", notification.text, re.MULTILINE)
    if notification.note or notification.at < int(intent.sent_at) or (hook and hook[1]) != intent.hook:
        return False
    is_its_market = intent.market[:3] in asked and (
        not intent.market.endswith(".P") or intent.action in asked.replace("position", "target")
    )
    return is_its_market and amounts_in(asked)[:1] == ([] if intent.size is None else [intent.size])


def _adding_up_to(liquidations, quantity):
    """Return consecutive liquidations whose sizes add up to `quantity`, or an empty list.

    The latest match is preferred, since an earlier one of the same size may have been notified in parts.
    """
    starts = range(len(liquidations))[::-1]
    runs = (liquidations[a : a + n] for n in range(1, len(liquidations) + 1) for a in starts)
    return next((run for run in runs if abs(sum(each.quantity for each in run)) == quantity), [])


def _consume_cover(unclaimed, liquidation):
    """Use up later unclaimed notifications against a liquidation, and return whether they cover its size."""
    left = abs(liquidation.quantity)
    for notification in (each for each in unclaimed if each[0] >= int(liquidation.at)):
        used = min(left, notification[1])
        left, notification[1] = left - used, notification[1] - used
    return not left


def _cause(text):
    causes = {"in time": "timeout", "broke": "reset", "web page": "HTML", "service stopped": "crash", "error": "5xx"}
    return next((cause for words, cause in causes.items() if words in text), "other")
