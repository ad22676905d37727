"""Renders /signals: the alerts received, and the result of each."""

from collections.abc import Iterator, Sequence

from aiogram.utils.formatting import Bold, Code, Pre, Text

from botsvc.domain.amounts import approximate, exact
from botsvc.services.webhooks.history import JobResult, ReceivedAlert
from handlers.telegram.buttons import command_buttons
from handlers.telegram.screen import Node, Row, Screen
from handlers.telegram.views import phrases

PAGE = 5
_MAX_BODY_CHARACTERS = 1000
_JOB_STATE_LABELS = {"queued": "waiting its turn", "offered": "asked you", "denied": "not done", "done": ""}


def recent(alerts: Sequence[tuple[ReceivedAlert, Sequence[JobResult]]], page_buttons: Sequence[Row]) -> Screen:
    """List one page of received alerts, with a button for each one's details."""
    if not alerts:
        return Screen(["No alert has come yet. /hook makes a URL for them."])
    lines = [line for received, results in alerts for line in ("", *_summary(received, results))]
    details = command_buttons({f"s{received.id}": f"/signals s{received.id}" for received, _ in alerts}, per_row=PAGE)
    return Screen([*lines[1:], "", "Tap one to see what came."], [*details, *page_buttons])


def none_for_hook(hook_name: str) -> Screen:
    return Screen([f"None of the latest alerts came to hook {hook_name}."])


def signal_details(received: ReceivedAlert, results: Sequence[JobResult]) -> Screen:
    return Screen(
        [*_summary(received, results), "What came:", Pre(received.body[:_MAX_BODY_CHARACTERS] or "(nothing)")]
    )


def _summary(received: ReceivedAlert, results: Sequence[JobResult]) -> Iterator[Node]:
    when = f"{received.received_at:%d %b %H:%M:%S} UTC"
    yield Text(Code(f"s{received.id}"), f" {when} · {received.hook_name} · ", Bold(received.status.replace("_", " ")))
    if received.reading:
        yield "Read as: " + "; ".join(received.reading.splitlines())
    if received.reason:
        yield received.reason
    for result in results:
        yield f"→ {phrases.account(result.account)}: {' · '.join(outcome(received, result))}"


def outcome(received: ReceivedAlert, result: JobResult) -> list[str]:
    """Return phrases for the result of an alert's job: its order, latency, fill and slippage, or else its state."""
    order = result.order
    if order is None:
        return [". ".join(filter(None, [_JOB_STATE_LABELS.get(result.state, result.state), result.reason]))]
    latency = (order.created_at - received.received_at).total_seconds()
    parts = [
        f"#{order.id} {phrases.order_summary(order)}",
        order.state.replace("_", " "),
        f"sent after {latency * 1000:,.0f} ms",
    ]
    if price := order.average_price:
        parts.append(f"{exact(order.filled)} at {approximate(price)}")
        if result.chart_price:
            slippage = order.side.sign * (price / result.chart_price - 1)
            direction = "against you" if slippage > 0 else "in your favour"
            parts.append(f"slippage {abs(slippage):.3%} {direction} from {exact(result.chart_price)}")
    return parts
