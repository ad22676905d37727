"""/signals."""

from collections.abc import Iterator, Sequence

from aiogram.utils.formatting import Bold, Code, Pre, Text

from botsvc.domain.amounts import approximate, exact
from botsvc.services.webhooks.history import JobResult, ReceivedAlert
from handlers.telegram.buttons import command_buttons
from handlers.telegram.screen import Node, Row, Screen
from handlers.telegram.views import phrases

PAGE = 5
_BODY_CHARACTERS = 1000
_WITHOUT_AN_ORDER = {"queued": "waiting its turn", "offered": "asked you", "denied": "not done", "done": ""}


def recent(shown: Sequence[tuple[ReceivedAlert, Sequence[JobResult]]], turns: Sequence[Row]) -> Screen:
    if not shown:
        return Screen(["No alert has come yet. /hook makes a URL for them."])
    lines = [line for received, steps in shown for line in ("", *_summary(received, steps))]
    details = command_buttons({f"s{received.id}": f"/signals s{received.id}" for received, _ in shown}, per_row=PAGE)
    return Screen([*lines[1:], "", "Tap one to see what came."], [*details, *turns])


def none_for_hook(hook_name: str) -> Screen:
    return Screen([f"None of the latest alerts came to hook {hook_name}."])


def signal_details(received: ReceivedAlert, steps: Sequence[JobResult]) -> Screen:
    return Screen([*_summary(received, steps), "What came:", Pre(received.body[:_BODY_CHARACTERS] or "(nothing)")])


def _summary(received: ReceivedAlert, steps: Sequence[JobResult]) -> Iterator[Node]:
    when = f"{received.received_at:%d %b %H:%M:%S} UTC"
    yield Text(Code(f"s{received.id}"), f" {when} · {received.hook_name} · ", Bold(received.status.replace("_", " ")))
    if received.reading:
        yield "Read as: " + "; ".join(received.reading.splitlines())
    if received.reason:
        yield received.reason
    for step in steps:
        yield f"→ {phrases.account(step.account)}: {' · '.join(outcome(received, step))}"


def outcome(received: ReceivedAlert, step: JobResult) -> list[str]:
    order = step.order
    if order is None:
        return [". ".join(filter(None, [_WITHOUT_AN_ORDER.get(step.state, step.state), step.reason]))]
    taken = (order.created_at - received.received_at).total_seconds()
    parts = [f"#{order.id} {phrases.terms(order)}", order.state.replace("_", " "), f"sent after {taken * 1000:,.0f} ms"]
    if price := order.average_price:
        parts.append(f"{exact(order.filled)} at {approximate(price)}")
        if step.chart_price:
            worse = order.side.sign * (price / step.chart_price - 1)
            way = "against you" if worse > 0 else "in your favour"
            parts.append(f"slippage {abs(worse):.3%} {way} from {exact(step.chart_price)}")
    return parts
