"""Checks the guarantees, by comparing the exchanges' orders with the service's database, chats and logs."""

import re
from collections import Counter, defaultdict
from decimal import Decimal
from itertools import accumulate

from botsvc.domain.hook_rules import HookRules
from tests.faults.campaign.exit_checks import check_exits_finished, check_ownership, check_triggers
from tests.faults.campaign.findings import MOVE_SECONDS, Findings, KnownLimit, Violation
from tests.faults.campaign.holdings import HOOK_MARKETS, RACE_SECONDS, replay_perpetual, replay_spot
from tests.faults.campaign.profit_check import check_profits
from tests.faults.campaign.record import describe_account
from tests.faults.campaign.service_data import (
    amounts_in,
    read_chat,
    read_finished_alerts,
    read_orders,
    read_results,
    read_shares,
    read_trades,
)

# How long an exchange may delay a request, plus a second for the rounding of a message's date.
_SLOW_SECONDS = 3
# The longest that faults keep an exit waiting, during which a later one may take its place.
_MERGE_SECONDS = 120
_STATES = {"open": ("open", "part_filled")}
_UNCERTAIN = ("unknown", "not_placed")
_TRIGGERS = ("stop_loss", "take_profit")
_FILL = ("✅ Filled", "🔹 Partly filled", "🛑 Stop-loss hit", "🎯 Take-profit hit")
_NO_ORDER = ("⛔", "❓ Unknown", "ℹ️ Alert", "❔", "⚠️ Too small", "ℹ️ The delayed", "✅ The delayed")
_LOSS = ("💥", "❓ Position gone")


class Checker:
    """Reads the service's stored orders and chats once, and checks them against the record."""

    def __init__(self, env, record):
        self._env, self._record = env, record
        # The service is still running, so each of these is read before the rows that it refers to.
        self._results, self._shares, self._trades = read_results(env), read_shares(env), read_trades(env)
        self._finished_alerts = read_finished_alerts(env)
        self._stored_orders = read_orders(env)
        self._rows = {(row.account, row.market, row.exchange_id): row for row in self._stored_orders}
        self._chats = {trader.user: read_chat(trader.user) for trader in env.traders}
        self._findings = Findings()
        # The orders of the stops and targets that the service held.
        self._triggered = set()
        self._holdings = defaultdict(list)

    def check(self):
        orders = self._attribute()
        self._replay_holdings(orders)
        self._check_doubles(orders)
        self._check_exits()
        self._check_unknown_orders()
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

    def _is_exit(self, placed):
        """Return whether an order can only reduce. On spot, that is a sale that the service stored as a close."""
        row = self._row(placed)
        return placed.reduces or (
            placed.order.side == "sell" and not placed.is_perpetual and row and row.role == "close"
        )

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
            if placed.is_exchange_stop and not placed.order.filled:
                continue
            if not placed.is_sent_by_service:
                if row is None and placed.order.status == "cancelled" and not placed.order.filled:
                    self._findings.limits[KnownLimit.UNSEEN].append(str(placed))
                elif is_claimed and self._is_taken_for_unknown_close(placed, row):
                    self._findings.limits[KnownLimit.LATE].append(str(placed))
                elif row is None or is_claimed:
                    self._add_violation(
                        Violation.UNACCOUNTED, f"{placed}, not ours, is {f'#{row.id}' if row else 'not known'}"
                    )
                continue
            terms = (placed.account, placed.market, placed.order.side, placed.order.quantity, placed.reduces)
            claim = row if is_claimed else None if row else self._uncertain_match(placed)
            if claim and claim.role in _TRIGGERS:
                self._triggered.add(placed)
                continue
            named = by_note.get(claim.note) if claim else None
            is_sized_by_service = (
                named and (self._is_exit(placed) or not named.side) and placed.account in named.accounts
            )
            intent = earlier[terms] = named if is_sized_by_service else by_size.get(terms) or earlier.get(terms)
            if intent:
                orders[intent, placed.account].append(placed)
            if intent and row is None and self._ended_uncertain(placed, intent):
                self._findings.limits[KnownLimit.UNFOUND].append(str(placed))
            elif not (intent and is_claimed and row.note == intent.note):
                state = f"#{row.id}, from {row.note or row.origin}" if row else "not in the ledger"
                self._add_violation(Violation.UNACCOUNTED, f"{placed}, sent for {intent and intent.note}, is {state}")
        return orders

    def _is_taken_for_unknown_close(self, placed, row):
        """Return whether a close by hand on CoinDCX, where a close has no client id, matched an unknown one of ours."""
        is_close = placed.account.name == "coindcx" and placed.is_perpetual and placed.reduces
        return is_close and bool(re.search(rf"\] order unknown .* order={row.id} ", self._env.log))

    def _replay_holdings(self, orders):
        intents = {placed: intent for (intent, _), theirs in orders.items() for placed in theirs}

        def is_hooks(placed):
            if intent := intents.get(placed):
                return (intent.hook or "").partition("-")[0] == HOOK_MARKETS[placed.market]
            return placed.is_sent_by_service

        for (account, market), theirs in list(self._record.orders_of.items()):
            arguments = (account, market, theirs, self._record, is_hooks, intents)
            if market in HOOK_MARKETS:
                is_perpetual = market.endswith(".P")
                self._holdings[account, market] = (
                    replay_perpetual(*arguments) if is_perpetual else [replay_spot(*arguments)]
                )

    def _check_exits(self):
        holdings, findings = [each for both in self._holdings.values() for each in both], self._findings
        check_ownership(holdings, findings)
        check_triggers(holdings, self._record, self._purpose_of, findings)
        check_exits_finished(holdings, self._record, self._trades, self._was_offered, findings)
        by_order = {row.id: placed for placed in self._record.exchange_orders if (row := self._row(placed))}
        check_profits(self._results, self._trades, self._shares, by_order, self._chats, findings)

    def _purpose_of(self, placed):
        if placed.is_exchange_stop:
            return "stop_loss" if placed.order.kind == "stop_market" else "take_profit"
        return (row := self._row(placed)) and row.role

    def _was_offered(self, intent, account):
        """Return whether the user was asked to confirm an alert, as when it arrived stale."""
        return any(
            each.text.startswith("❔") and each.account in (None, account.name) and _is_about(each, intent)
            for each in self._chats[account.user]
        )

    def _check_unknown_orders(self):
        for row in (each for each in self._stored_orders if each.state == "unknown"):
            case = f"{row.market} of {describe_account(row.account)}, by #{row.id}: {row.side} {row.quantity}"
            self._add_violation(Violation.BLOCKED, case)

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
        for (intent, account), theirs in orders.items():
            # A reversal is an exit and an entry. An exit takes as many orders as it needs, and anything else takes one.
            exits = [placed for placed in theirs if self._is_exit(placed) or intent.action == "close"]
            others = [placed for placed in theirs if placed not in exits]
            repeats = others[1:] + self._repeated_exits(intent, account, exits, orders)
            for placed in theirs:
                if placed in repeats:
                    times = intent.undated_at or [0]
                    if max(times) - min(times) > HookRules().duplicate_seconds or self._is_target_set_again(intent):
                        self._findings.limits[KnownLimit.UNDATED].append(f"{intent.note}: {placed}")
                    else:
                        self._add_violation(Violation.DOUBLED, f"{intent.note or 'chat'}: {placed} is one too many")
                elif intent.action == "target" and not placed.reduces and _overshoots(placed, intent.size):
                    self._add_violation(
                        Violation.DOUBLED, f"{intent.note}: {placed} takes {placed.position_before} past {intent.size}"
                    )

    def _repeated_exits(self, intent, account, exits, orders):
        """Return the orders of an exit that closed more than it asked for, or a position entered after it was done."""
        sales = [
            sale for holding in self._holdings[account, intent.market] for sale in holding.sales if sale.placed in exits
        ]
        if intent.action == "close" and intent.size:
            allowed = intent.size + self._left_by_earlier_closes(intent, account, orders)
            history = self._record.prices.of(account, intent.market)
            # A part grows to the whole, if the rest would be too small to close.
            dust = max(history.minimums.between(0, float("inf"))) / history.mids.now * Decimal("1.2")
            totals = accumulate(sale.quantity for sale in sales)
            return [
                sale.placed
                for sale, total in zip(sales, totals, strict=True)
                if total > allowed + dust * sale.leaves_nothing
            ]
        repeats, done_by = [], None
        for sale in sales:
            is_later = all(each.intent and each.intent.sent_at > intent.settled_at for each in sale.entries)
            if done_by not in (None, sale.placed) and sale.entries and is_later:
                repeats.append(sale.placed)
            done_by = done_by or (sale.placed if sale.leaves_nothing else None)
        if intent.action == "target":
            # An entry that fills after a later target has left its position is closed again, under its own note.
            undoing = {sale.placed for sale in sales if any(each.intent is intent for each in sale.entries)}
            excused = {each for each in undoing if self._has_later_alert(intent, each.order.created_at)}
            repeats += [each for each in exits if each not in excused and _undershoots(each, intent.size)]
        return repeats

    def _has_later_alert(self, intent, before):
        return any(
            (other.hook, other.accounts) == (intent.hook, intent.accounts) and intent.sent_at < other.sent_at < before
            for other in self._record.intents
        )

    def _left_by_earlier_closes(self, intent, account, orders):
        """Return what the partial closes just before this one had yet to close. This one's orders may do that too."""
        return sum(
            max(0, other.size - sum(each.order.filled for each in orders.get((other, account), ())))
            for other in self._record.intents
            if (other.action, other.market, other.accounts) == ("close", intent.market, intent.accounts)
            and other is not intent
            and other.size
            and intent.sent_at - _MERGE_SECONDS < other.sent_at < intent.settled_at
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
        accepted = [(each, account) for each in self._record.intents if each.accepted for account in each.accounts]
        # A remark names no alert, so those that may need none go last, and cannot take another's.
        for intent, account in sorted(accepted, key=lambda each: self._joined_another_exit(*each)):
            if any(_fulfils(placed, intent) for placed in orders.get((intent, account), ())):
                self._findings.figures["ended as orders"] += 1
                continue
            theirs = [each for each in reasons[account.user] if each.account in (None, account.name)]
            notification = next((each for each in theirs if intent.note and each.note == intent.note), None) or next(
                (each for each in theirs if (each, account) not in used and _is_about(each, intent)), None
            )
            used.add((notification, account))
            if notification:
                self._findings.figures["ended as messages"] += 1
            elif self._joined_another_exit(intent, account):
                self._findings.figures["ended with another exit"] += 1
            else:
                what = f"{intent.note or 'chat'}: {intent.action} {intent.size} {intent.market}"
                self._add_violation(Violation.NO_OUTCOME, f"{what} of {describe_account(account)}")

    def _joined_another_exit(self, intent, account):
        """Return whether an exit had no order of its own because something else closed the position first."""
        if (account.user.id, account.name, intent.note) not in self._finished_alerts:
            return False
        for holding in self._holdings[account, intent.market]:
            if intent.action == "target" and any(_replaces_target(sale, intent) for sale in holding.sales):
                return True
            if intent.action != "close":
                continue
            later = [each.at for each in holding.all_entries if each.intent and each.intent.sent_at > intent.settled_at]
            until = min([intent.settled_at + _MERGE_SECONDS, *later])
            if any(intent.sent_at - RACE_SECONDS < at < until for at in holding.reduced_at):
                return True
        return False

    def _check_stored_orders(self):
        """Check that the stored orders match the exchanges' in side, state, filled quantity and value."""
        real = set()
        for placed in self._record.exchange_orders:
            order, row = placed.order, self._row(placed)
            real.add(row)
            if row is None or (placed.is_exchange_stop and not order.filled):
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
        # An exit's repeated attempts are not told one by one, and a kill can lose a line of the log.
        reasons = {number: each.text for number, each in unknown.items()}
        for line in re.findall(r"\] order unknown .*", self._env.log):
            reasons.setdefault(int(re.search(r" order=(\d+)", line)[1]), line)
        for placed in self._record.exchange_orders:
            notification = (row := self._row(placed)) and unknown.get(row.id)
            if notification and placed.order.created_at > notification.at + _SLOW_SECONDS:
                self._findings.limits[KnownLimit.LATE].append(str(placed))
        for row in (each for each in self._stored_orders if each.id in reasons or each.state in _UNCERTAIN):
            self._findings.unknown_causes[_cause(reasons.get(row.id, ""))] += 1
            figures["unknown"] += 1
            figures["found" if row.exchange_id else "still unknown" if row.state == "unknown" else row.state] += 1


def _overshoots(placed, target):
    sign = 1 if placed.order.side == "buy" else -1
    return sign * placed.position_before + placed.order.quantity > sign * target


def _undershoots(placed, target):
    """Return whether an exit's fills took a position below a target on the same side."""
    before = placed.position_before
    return bool(placed.order.filled) and before * target > 0 and abs(before) - placed.order.filled < abs(target)


def _replaces_target(sale, intent):
    """Return whether a sale came soon after a target that shrinks the position, while it was still to be met."""
    before = sale.placed.position_before
    is_shrinking = before * intent.size > 0 and abs(before) > abs(intent.size)
    return is_shrinking and intent.sent_at < sale.at < intent.settled_at + _MERGE_SECONDS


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
