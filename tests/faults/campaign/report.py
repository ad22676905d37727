"""Formats a campaign's findings as text."""

from statistics import median

_CASES_SHOWN = 5


def report(record, findings):
    counts, figures = record.counts, findings.figures
    alerts, in_chat = ([each for each in record.intents if bool(each.note) is is_alert] for is_alert in (True, False))
    manual = sum(placed.manual for placed in record.exchange_orders)
    ours = sum(placed.is_sent_by_service for placed in record.exchange_orders)
    faults, rough = (
        {name.removeprefix(prefix): count for name, count in counts.items() if name.startswith(prefix)}
        for prefix in ("fault: ", "rough: ")
    )
    lines = [
        f"Alerts: {len(alerts)} sent, {sum(each.accepted for each in alerts)} accepted; "
        f"beside them {counts['duplicates']} duplicates and {counts['resends']} resends.",
        f"Chat orders: {len(in_chat)} typed, {sum(each.accepted for each in in_chat)} confirmed with a double tap.",
        f"Outcomes, by account: {figures['ended as orders']} orders, {figures['ended as messages']} messages, "
        f"{figures['ended with another exit']} closes met by another exit.",
        f"Exchanges: {ours} orders from the service and {manual} by hand, {figures['filled orders']} of them "
        f"with fills; {len(record.liquidations)} liquidations.",
        f"Kills: {counts['kills']}, {counts['kills on an order']} as an exchange took an order. "
        f"Freezes: {counts['freezes']}.",
        f"Faults: {_listed(faults)}.",
        f"Markets: {_listed(rough)}.",
        f"Exits: {figures['exit fills']} fills; {figures['stop_loss']} orders of stops and {figures['take_profit']} of "
        f"targets. A hook's coins were sold by hand {counts['sold by hand']} times.",
        f"Profits told: {figures['profits judged']} compared with the books, and {figures['profits not judged']} "
        f"of trades that were taken over or went with no fill.",
        *(
            f"A {how} replica's accounts moved in {median(moves):.1f} s, at worst {max(moves):.1f} s, of {len(moves)}."
            for how, moves in record.moves.items()
            if moves
        ),
        f"Unknown orders: {figures['unknown']} ({_listed(findings.unknown_causes)}). "
        f"The service found {figures['found']}, and called {figures['not_placed']} not placed; "
        f"{figures['still unknown']} needed a person ({figures['still unknown'] / max(1, figures['unknown']):.1%}).",
        f"Notices: {figures['notices']}, of which {figures['repeated']} were repeats.",
        f"Settled {figures['seconds to settle']} s after the last fault.",
    ]
    for title, found in (("Violations", findings.violations), ("Where a promise ends", findings.limits)):
        lines += ["", f"{title}:"]
        for kind, cases in found.items():
            lines += [f"{len(cases):6} {kind}", *(f"         {case}" for case in cases[:_CASES_SHOWN])]
    return "\n".join(lines)


def _listed(counts):
    return ", ".join(f"{count} {name}" for name, count in sorted(counts.items()))
