"""Formats a campaign's findings as text."""

from statistics import median

_CASES_SHOWN = 5


def report(record, findings):
    counts, figures = record.counts, findings.figures
    alerts, in_chat = ([each for each in record.intents if bool(each.note) is is_alert] for is_alert in (True, False))
    manual = sum(placed.manual for placed in record.exchange_orders)
    ours = sum(not (placed.manual or placed.is_liquidation) for placed in record.exchange_orders)
    faults = {name.removeprefix("fault: "): count for name, count in counts.items() if name.startswith("fault: ")}
    lines = [
        f"Alerts: {len(alerts)} sent, {sum(each.accepted for each in alerts)} accepted; "
        f"beside them {counts['duplicates']} duplicates and {counts['resends']} resends.",
        f"Chat orders: {len(in_chat)} typed, {sum(each.accepted for each in in_chat)} confirmed with a double tap.",
        f"Outcomes, by account: {figures['ended as orders']} orders, {figures['ended as messages']} messages.",
        f"Exchanges: {ours} orders from the service and {manual} by hand, {figures['filled orders']} of them "
        f"with fills; {len(record.liquidations)} liquidations.",
        f"Kills: {counts['kills']}, {counts['kills on an order']} as an exchange took an order. "
        f"Freezes: {counts['freezes']}.",
        f"Faults: {_listed(faults)}.",
        *(
            f"A {how} replica's accounts moved in {median(moves):.1f} s, at worst {max(moves):.1f} s, of {len(moves)}."
            for how, moves in record.moves.items()
            if moves
        ),
        f"Unknown orders: {figures['unknown']} ({_listed(findings.unknown_causes)}). "
        f"The service found {figures['found']}; "
        f"their users settled {figures['presumed_absent']} as not placed and {figures['presumed_placed']} as placed; "
        f"{figures['still unknown']} stayed unknown.",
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
