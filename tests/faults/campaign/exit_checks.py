"""Checks exits against the hooks' holdings and the real prices: none left open, none oversold, none fired falsely."""

from collections import defaultdict
from decimal import Decimal

from tests.faults.campaign.findings import KnownLimit, Violation
from tests.faults.campaign.holdings import HOOK_MARKETS
from tests.faults.campaign.record import describe_account

# Allows for the rounding of prices to a tick, and for half of the usual spread.
_PRICE_SLACK = Decimal("0.0005")
# A stop must fire once the price has stayed this far past it.
_CLEARLY_PAST = Decimal("0.005")
# A price that the service read just before an entry filled may still be its latest.
_STALE_SECONDS = 2
# Allows for the last digit of a quantity that the service works out from a balance.
_QUANTITY_SLACK = Decimal("1e-8")


def check_ownership(holdings, findings):
    """Report each fill of a hook's order that sold coins, or closed a position, that the hook did not own."""
    for holding in holdings:
        for sale in holding.sales:
            findings.figures["exit fills"] += 1
            if sale.excess > _QUANTITY_SLACK:
                cases = findings.limits[KnownLimit.RACED] if sale.is_raced else findings.violations[Violation.NOT_OWNED]
                cases.append(f"{sale.excess} of the {sale.quantity} that filled of {sale.placed}")


def check_triggers(holdings, record, purpose_of, findings):
    """Report each stop or target that traded although the real price had not reached it since the entry."""
    for holding in holdings:
        history = record.prices.of(holding.account, holding.market)
        for placed, sale in {sale.placed: sale for sale in reversed(holding.sales)}.items():
            if (purpose := purpose_of(placed)) not in ("stop_loss", "take_profit"):
                continue
            findings.figures[purpose] += 1
            was_reached = _was_stop_reached if purpose == "stop_loss" else _was_target_reached
            if not any(was_reached(holding.sign, entry, sale, history) for entry in sale.entries if entry.intent):
                notes = " ".join(dict.fromkeys(entry.intent.note for entry in sale.entries if entry.intent))
                # The exchange judges its own stop's cross, and cancels that stop once its position is flat.
                is_inherited = placed.is_exchange_stop and all(
                    placed.order.created_at < entry.intent.sent_at for entry in sale.entries if entry.intent
                )
                cases = (
                    findings.limits[KnownLimit.INHERITED] if is_inherited else findings.violations[Violation.FALSE_STOP]
                )
                cases.append(f"{purpose} {placed}, after entries {notes}")


def _was_stop_reached(sign, entry, sale, history):
    intent = entry.intent
    # The bid of a wide book counts only for a trade that was entered in one.
    entry_spread = max(
        max(history.spreads.between(each.intent.sent_at, each.at + 2)) for each in sale.entries if each.intent
    )
    spread = min(max(history.spreads.between(entry.at - _STALE_SECONDS, sale.at)), entry_spread * 2)
    best = max(sign * each.price for each in sale.entries)
    for mid in history.mids.between(entry.at - _STALE_SECONDS, sale.at):
        best = max(best, sign * mid)
        levels = [intent.stop_loss, intent.trail and abs(best) * (1 - sign * intent.trail / 100)]
        price = mid * (1 - sign * (spread / 2 + _PRICE_SLACK))
        if any(sign * (price - level) <= 0 for level in levels if level):
            return True
    return False


def _was_target_reached(sign, entry, sale, history):
    level, mids = entry.intent.take_profit, history.mids.between(entry.at - _STALE_SECONDS, sale.at)
    return bool(level) and any(sign * (mid * (1 + sign * _PRICE_SLACK) - level) >= 0 for mid in mids)


def check_exits_finished(holdings, record, trades, was_offered, findings):
    """Report each goal that still stands, and each holding that an alert or the price should have ended."""
    cases = findings.violations[Violation.EXIT_OPEN]
    cases += [f"{trade} still has its goal: {trade.goal}" for trade in trades.values() if trade.goal]
    alerts = defaultdict(list)
    for intent in record.intents:
        if (intent.hook or "").partition("-")[0] == HOOK_MARKETS.get(intent.market):
            for account in intent.accounts:
                alerts[account, intent.market].append(intent)
    for holding in (each for each in holdings if each.quantity):
        history = record.prices.of(holding.account, holding.market)
        if holding.quantity * history.mids.now < max(history.minimums.between(holding.entries[0].at, float("inf"))):
            continue
        held = f"{holding.sign * holding.quantity} {holding.market} of {describe_account(holding.account)}"
        closing = _last_close(holding, alerts[holding.account, holding.market])
        if closing and not was_offered(closing, holding.account):
            cases.append(f"{held} is still held after {closing.note}: {closing.action}")
        elif all(_is_past_stop(holding.sign, entry, history.mids.now) for entry in holding.entries):
            notes = " ".join(dict.fromkeys(entry.intent.note for entry in holding.entries))
            cases.append(f"{held} is still held at {history.mids.now}, past the stops of {notes}")


def _last_close(holding, alerts):
    """Return the latest accepted alert that closes all of the holding, if no entry can have come after it."""
    entering = ("long", "buy") if holding.sign > 0 else ("short",)
    reversing = "short" if holding.sign > 0 else "long"
    closes = [each for each in alerts if each.accepted and (each.action == reversing or each.is_whole_close)]
    if closes and all(each.settled_at < closes[-1].sent_at for each in alerts if each.action in entering):
        return closes[-1]
    return None


def _is_past_stop(sign, entry, mid):
    intent = entry.intent
    level = intent and (intent.stop_loss or (intent.trail and entry.price * (1 - sign * intent.trail / 100)))
    return bool(level) and sign * (level - mid) > mid * _CLEARLY_PAST
