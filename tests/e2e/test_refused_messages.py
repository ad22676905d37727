"""A message that Telegram will never take does not block the ones behind it."""

import pytest

from botsvc.domain.events import AlertForwarded, Urgency
from botsvc.sandbox.telegram import TelegramFault
from botsvc.storage.repositories import outbox
from handlers.telegram import notification_delivery
from handlers.telegram.buttons import command_buttons
from handlers.telegram.plain_text import plain_messages
from handlers.telegram.screen import MAX_LENGTH, Screen, text_length
from handlers.telegram.views.notifications import refused_by_telegram
from tests.world import count_told, labels, until

SHORT_NOTICE = "Telegram refused it"


@pytest.fixture
def notify(world, user):
    """Queue notifications in one transaction, so that they are merged into one message."""
    user.chat.started = True

    async def queue(*texts):
        def write(connection):
            for text in texts:
                outbox.add(connection, user.id, AlertForwarded("news", text), world.now())

        await world.service.runtime.context.db.write(write)

    return queue


def refuse(world, containing, fault=TelegramFault.BAD_REQUEST, times=None):
    world.telegram.fail("sendMessage", fault, times, containing=containing)


def render_as(monkeypatch, text, screen):
    render = notification_delivery.render_notification
    monkeypatch.setattr(
        notification_delivery, "render_notification", lambda each: screen if each.event.text == text else render(each)
    )


async def test_fill_is_delivered_after_a_notification_that_telegram_refuses(world, user, coindcx):
    refuse(world, "poison")
    await world.fire(await world.hook("news", "mode notify"), "poison")
    await world.fire(await world.hook())
    await user.expect(SHORT_NOTICE)
    await user.expect("Filled: bought 0.01")


@pytest.mark.parametrize("fault", [TelegramFault.BAD_REQUEST, TelegramFault.TOO_LARGE])
async def test_bad_notification_in_a_merged_message_takes_no_other_with_it(world, user, notify, fault):
    refuse(world, "poison", fault)
    await notify("first", "poison", "last")
    await world.settle()
    assert [message.text for message in user.received] == [
        "📣 Hook news: first",
        *refused_by_telegram(Urgency.NORMAL).lines,
        "📣 Hook news: last",
    ]
    await notify("merged", "again")
    await user.expect("merged", "again")


async def test_refused_button_leaves_the_text(world, user, notify, monkeypatch):
    render_as(monkeypatch, "offer", Screen(["Sell <all> & more?"], command_buttons({"poison": "/status"})))
    refuse(world, "poison")
    await notify("offer")
    assert labels(await user.expect("Sell <all> & more?", "buttons could not be sent")) == []


async def test_character_that_cannot_be_sent_is_replaced(world, user, notify, monkeypatch):
    render_as(monkeypatch, "odd", Screen(["Rejected: \ud800 no funds"]))
    await notify("first", "odd", "last")
    await world.settle()
    assert [count_told(user, text) for text in ("first", "Rejected: ? no funds", "last")] == [1, 1, 1]


async def test_notification_refused_in_every_form_is_logged_and_skipped(world, user, notify):
    world.errors_expected = True
    refuse(world, "poison")
    refuse(world, SHORT_NOTICE)
    await notify("poison", "last")
    await world.settle()
    assert [message.text for message in user.received] == ["📣 Hook news: last"]
    assert "so it is skipped" in world.log.getvalue()


@pytest.mark.parametrize(
    "fault", [TelegramFault.SERVER_ERROR, TelegramFault.DROP, TelegramFault.RATE_LIMIT, TelegramFault.LOGGED_OUT]
)
async def test_passing_failure_loses_and_simplifies_nothing(world, user, notify, fault):
    world.telegram.fail("sendMessage", fault, times=1 if fault is TelegramFault.RATE_LIMIT else 5)
    await notify("first", "last")
    assert "<b>" in (await user.expect("first", "last")).html


async def test_passing_failure_of_the_plain_text_is_retried(world, user, notify):
    refuse(world, "<b>")
    refuse(world, "hello", TelegramFault.SERVER_ERROR, times=4)
    await notify("hello")
    await until(lambda: user.received)
    assert [message.html for message in user.received] == ["📣 Hook news: hello"]


async def test_reply_with_a_refused_button_arrives_as_text(world, user):
    refuse(world, "inline_keyboard")
    assert "You have none yet" in (await user.ask("/hook")).text


def test_plain_text_is_split_to_fit_and_loses_nothing():
    pieces = plain_messages(["🚀" * 5000], had_buttons=False)
    assert "".join(pieces) == "🚀" * 5000
    assert max(text_length([piece]) - 1 for piece in pieces) <= MAX_LENGTH
