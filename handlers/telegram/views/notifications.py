"""Renders each kind of outbox event as a message."""

from typing import assert_never

from aiogram.utils.formatting import Bold, Code, Italic, Text, as_list

from botsvc.domain import events
from botsvc.domain.accounts import Health
from handlers.telegram.screen import Node, Screen
from handlers.telegram.views import (
    accounts,
    downtime,
    exits,
    fill_messages,
    funds,
    guard_events,
    maintenance,
    order_events,
    phrases,
    previews,
    price_alerts,
    profit,
)


def render_event(event: events.Event | None, times: int) -> Screen:
    """Render an event that occurred `times` times. Only refused and duplicate alerts show the count.

    None stands for an event that could not be read or rendered.
    """
    repeats = f" ({times} times)" if times > 1 else ""
    match event:
        case events.OrderChanged():
            return order_events.changed(event)
        case events.TradeResultChanged():
            return fill_messages.result_changed(event)
        case events.ExitDelayed():
            return exits.delayed(event)
        case events.ExitEnded():
            return exits.ended(event)
        case events.OrderDenied():
            return order_events.denied(event)
        case events.SignalOffered():
            return previews.offer(event)
        case events.SignalRemark():
            account_prefix = f"{phrases.account(event.account)} · " if event.account else ""
            footer, note = f"{account_prefix}hook {event.hook_name}", [Italic(event.note)] if event.note else []
            return Screen([phrases.headline("ℹ️", "Alert", event.asked), event.remark, footer, *note])
        case events.AlertForwarded():
            return Screen([phrases.headline("📣", f"Hook {event.hook_name}", event.text or "(an empty alert)")])
        case events.StopsRemoved():
            return Screen(
                [
                    f"ℹ️ You have sold the {event.position}, so I no longer hold its stops."
                    if event.was_sold
                    else f"ℹ️ The account no longer holds the {event.position}, so there is nothing to sell.",
                    phrases.account(event.account),
                ]
            )
        case events.AlertRefused():
            head = Text("⛔ ", Bold("Alert refused"), f" on hook {event.hook_name}{repeats}")
            return Screen([head, event.reason, *([Code(event.excerpt)] if event.excerpt else [])])
        case events.AlertRepeated():
            return Screen([f"A duplicate alert on hook {event.hook_name} was dropped{repeats}."])
        case events.HealthChanged():
            return Screen(_health(event))
        case events.AccountLinked():
            return accounts.linked_by_form(event)
        case events.UserJoined():
            return Screen([f"👋 {event.name} ({event.user_id}) has joined by your invitation. /users lists everyone."])
        case events.AccessRevoked(open_orders=count):
            remaining = f" You still have {phrases.counted(count, 'open order')}: see the exchange." if count else ""
            remaining += " 🚨 Your positions have lost the guard, and any stop that I held." if event.positions else ""
            return Screen(
                [
                    f"Your access has been revoked. Your hooks have stopped, "
                    f"and your accounts are no longer watched.{remaining}"
                ]
            )
        case events.BotTokenConflict():
            return Screen(
                [
                    "⚠️ Another program is using this bot's token, and takes some of its commands. Stop the other "
                    "copy. If you run none, revoke the token at @BotFather. Alerts still trade."
                ]
            )
        case events.CommandsInterrupted():
            return Screen(_interrupted(event))
        case events.RiskWarning():
            return guard_events.warning(event)
        case events.PositionLost():
            return guard_events.position_lost(event)
        case events.MarginChanged():
            return guard_events.margin_changed(event)
        case events.StopsAttached():
            return guard_events.stops_attached(event)
        case events.GuardDataStale():
            return guard_events.stale_data(event)
        case events.PanicReport():
            return guard_events.panic_report(event)
        case events.FundsMoved():
            return funds.moved(event)
        case events.MovementDetected():
            return funds.movement_detected(event)
        case events.PriceAlertFired():
            return price_alerts.fired(event)
        case events.DailySummary():
            return profit.summary(event.report)
        case events.BackupRestored():
            return maintenance.restored(event)
        case events.UnconfirmedHookCalled():
            return maintenance.unconfirmed_hook_called(event, repeats)
        case events.AccessConfirmed():
            return maintenance.access_confirmed(event)
        case events.BackupFailed():
            return maintenance.backup_failed(event)
        case events.AddressChanged():
            return maintenance.address_changed(event)
        case events.StopBelowMinimum():
            head = phrases.headline("⚠️", "Too small for its stop", event.asked)
            return Screen([head, event.warning, f"{phrases.account(event.account)} · hook {event.hook_name}"])
        case events.ServiceStopping():
            return downtime.stopping(event)
        case events.ServiceWasDown():
            return downtime.was_down(event)
        case None:
            return Screen(["⚠️ I had something to tell you, and could not read it back. Check /orders and /balance."])
        case _:
            assert_never(event)


def refused_by_telegram(urgency: events.Urgency) -> Screen:
    """Render the short notice that stands in for a notification which Telegram refused even as plain text."""
    subjects = {events.Urgency.LIQUIDATION: "a liquidation warning", events.Urgency.URGENT: "an urgent message"}
    subject = subjects.get(urgency, "a message")
    return Screen(
        [f"⚠️ I was unable to send you {subject}: Telegram refused it. Check /positions, /orders and /signals."]
    )


def _health(event: events.HealthChanged) -> list[Node]:
    account = phrases.account(event.account)
    if event.health is Health.OK:
        return [Text("✅ ", Bold(f"I can see {account} again."), " Whatever filled meanwhile is told as usual.")]
    if event.health is Health.BLIND:
        return [
            Text("⚠️ ", Bold(f"I cannot see {account}.")),
            f"{event.reason} Fills may be told late. I keep trying, and will say when it is over.",
        ]
    return [
        Text("🔑 ", Bold(f"The key of {account} is refused.")),
        f"{event.reason} Until it is mended, this account cannot trade and is not watched.",
        Text("To replace it: ", Code(f"/connect {event.exchange} {event.account.name}")),
    ]


def _interrupted(event: events.CommandsInterrupted) -> list[Node]:
    # Formatted as code, because Telegram sends a plain /command when it is tapped, even by accident.
    commands = [Code(f"/{command}") if command else "a tap or an answer" for command in event.commands]
    lines: list[Node] = [
        Text("⚠️ ", Bold("I was interrupted"), f" soon after {event.since:%d %b %H:%M} UTC."),
        Text("I may not have finished: ", as_list(*commands, sep=", "), "."),
        "Check /status, /orders and /positions before you send anything again.",
    ]
    return (
        [*lines, "If a message with a key is still in this chat, delete it."] if "connect" in event.commands else lines
    )
