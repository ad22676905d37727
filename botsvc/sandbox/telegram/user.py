"""A simulated Telegram user, through whom tests talk to the bot."""

import re
import secrets
import time
from collections.abc import Callable

from botsvc.sandbox.telegram.markup import Formatted
from botsvc.sandbox.telegram.messages import Chat, SimMessage, SimTap
from botsvc.sandbox.telegram.updates import Updates
from botsvc.sandbox.telegram.wire import Json

_COMMAND = re.compile(r"/\w+(@\w+)?", re.ASCII)
_MESSAGES_SHOWN_ON_TIMEOUT = 12


class SimUser:
    """A person with a private chat and a group chat, who writes to the bot, presses buttons and awaits replies."""

    def __init__(self, user_id: int, first_name: str, username: str | None, bot: Json, updates: Updates) -> None:
        names = {"first_name": first_name} | ({"username": username} if username else {})
        self.id = user_id
        self.chat = Chat({"id": user_id, "type": "private", **names})
        self.group = Chat({"id": -user_id, "type": "group", "title": f"{first_name}'s group"})
        self.taps: dict[str, SimTap] = {}
        # Lets `ask` skip messages that the bot sends unprompted.
        self.is_reply: Callable[[SimMessage], bool] = lambda _: True
        self._profile: Json = {"id": user_id, "is_bot": False, "language_code": "en", **names}
        self._bot = bot
        self._updates = updates

    @property
    def messages(self) -> list[SimMessage]:
        return list(self.chat.messages)

    @property
    def received(self) -> list[SimMessage]:
        return [message for message in self.chat.messages if message.from_bot]

    @property
    def group_messages(self) -> list[SimMessage]:
        return list(self.group.messages)

    def say(self, text: str, *, age_seconds: float = 0, group: bool = False) -> SimMessage:
        """Send a message to the bot, dated `age_seconds` ago."""
        message = (self.group if group else self.chat).post(
            self._profile, text, _with_command_entity(text), age_seconds
        )
        message.update = self._updates.push("message", message.wire())
        return message

    def edit(self, message: SimMessage, text: str) -> None:
        (self.group if message in self.group.messages else self.chat).edit(
            message, text, _with_command_entity(text), []
        )
        self._updates.push("edited_message", message.wire())

    def tap(self, label_part: str, message: SimMessage | None = None) -> SimTap:
        """Press the first callback button whose label contains `label_part`.

        Unless `message` is given, use the newest message that has such a button.
        """
        for candidate in [message] if message else reversed(self._visible_messages()):
            for button in candidate.buttons:
                if label_part in button.label and button.data is not None:
                    return self.tap_data(button.data, candidate)
        raise LookupError(f"No button with {label_part!r}. The chat ends:\n{self._recent_transcript()}")

    def tap_data(self, data: str, message: SimMessage | None = None) -> SimTap:
        """Send arbitrary callback data, as a modified client can."""
        message = message or next(reversed(self._visible_messages()), None)
        if message is None:
            message = SimMessage(2**31 - 1, self.chat.profile, self._bot, int(time.time()), "…", Formatted("…", []))
            self.chat.started = True
        query_id = str(secrets.randbits(63))
        query = {
            "id": query_id,
            "from": self._profile,
            "message": message.wire(),
            "chat_instance": str(message.chat["id"]),
            "data": data,
        }
        self.taps[query_id] = SimTap(self._updates.push("callback_query", query))
        return self.taps[query_id]

    def block(self) -> None:
        self._set_blocked(True)

    def unblock(self) -> None:
        self._set_blocked(False)

    async def expect(self, *parts: str, timeout: float = 10) -> SimMessage:  # noqa: ASYNC109
        """Wait for the oldest bot message that contains every part and was not returned since it last changed.

        Raise AssertionError on timeout.
        """
        return await self._wait_for_message(
            lambda message: not message.returned and all(part in message.text for part in parts),
            f"message with {list(parts)}",
            timeout,
        )

    async def ask(self, text: str, timeout: float = 10) -> SimMessage:  # noqa: ASYNC109
        """Send the text, and wait for the first later bot message that `is_reply` accepts.

        Raise AssertionError on timeout.
        """
        question = self.say(text)
        return await self._wait_for_message(
            lambda message: message.id > question.id and self.is_reply(message), f"reply to {text!r}", timeout
        )

    def transcript(self) -> str:
        return "\n".join(map(repr, self.chat.messages))

    async def _wait_for_message(self, matches: Callable[[SimMessage], bool], wanted: str, seconds: float) -> SimMessage:
        def first() -> SimMessage | None:
            return next(filter(matches, self.received), None)

        await self.chat.changes.until(first, seconds)
        if (message := first()) is None:
            raise AssertionError(f"No {wanted} in {seconds} s. The chat ends:\n{self._recent_transcript()}")
        message.returned = True
        return message

    def _visible_messages(self) -> list[SimMessage]:
        return [message for message in self.received if not message.deleted]

    def _recent_transcript(self) -> str:
        return "\n".join(map(repr, self.chat.messages[-_MESSAGES_SHOWN_ON_TIMEOUT:])) or "(empty)"

    def _set_blocked(self, blocked: bool) -> None:
        member = {"user": self._bot, "status": "member"}
        kicked = {"user": self._bot, "status": "kicked", "until_date": 0}
        self.chat.blocked = blocked
        change = {
            "chat": self.chat.profile,
            "from": self._profile,
            "date": int(time.time()),
            "old_chat_member": member if blocked else kicked,
            "new_chat_member": kicked if blocked else member,
        }
        self._updates.push("my_chat_member", change)


def _with_command_entity(text: str) -> Formatted:
    command = _COMMAND.match(text)
    return Formatted(text, [{"type": "bot_command", "offset": 0, "length": command.end()}] if command else [])
