"""Messages, button presses, and the chat that holds them."""

import time
from dataclasses import dataclass, field

from botsvc.sandbox.telegram.attachments import SimAttachment
from botsvc.sandbox.telegram.changes import ChangeNotifier
from botsvc.sandbox.telegram.keyboard import SimButton
from botsvc.sandbox.telegram.markup import Formatted
from botsvc.sandbox.telegram.wire import Json


@dataclass(eq=False, repr=False)
class SimMessage:
    """A message in a chat, which is changed in place when it is edited or deleted.

    With an attachment, its text is the caption.
    """

    id: int
    chat: Json
    sender: Json
    date: int
    html: str
    content: Formatted
    rows: list[list[SimButton]] = field(default_factory=list)
    attachment: SimAttachment | None = None
    silent: bool = False
    deleted: bool = False
    edit_date: int | None = None
    # The text before each edit.
    earlier_texts: list[str] = field(default_factory=list)
    # The update that delivered a user's message to the bot.
    update: Json = field(default_factory=dict)
    # Whether SimUser.expect() or ask() has returned the message since it last changed.
    returned: bool = False

    @property
    def from_bot(self) -> bool:
        return bool(self.sender["is_bot"])

    @property
    def text(self) -> str:
        return self.content.text

    @property
    def buttons(self) -> list[SimButton]:
        return [button for row in self.rows for button in row]

    @property
    def edited(self) -> bool:
        return self.edit_date is not None

    def wire(self) -> Json:
        """Return the message as the Bot API's JSON."""
        body: Json = {"message_id": self.id, "chat": self.chat}
        if self.deleted:
            return body | {"date": 0}  # How Telegram marks a message that the bot can no longer read.
        body |= {"from": self.sender, "date": self.date} | (self.attachment.wire() if self.attachment else {})
        if self.text:
            body["caption" if self.attachment else "text"] = self.text
        if self.content.entities:
            body["caption_entities" if self.attachment else "entities"] = self.content.entities
        if self.rows:
            body["reply_markup"] = {"inline_keyboard": [[button.wire() for button in row] for row in self.rows]}
        if self.edited:
            body["edit_date"] = self.edit_date
        return body

    def __repr__(self) -> str:
        speaker = "bot" if self.from_bot else self.sender["first_name"]
        note = " (deleted)" if self.deleted else " (edited)" if self.edited else ""
        rows = [" ".join(f"[{button.label}]" for button in row) for row in self.rows]
        attached = [f"({self.attachment.kind} {self.attachment.name})"] if self.attachment else []
        return f"{speaker}{note}: " + "\n    ".join([*attached, *self.text.splitlines(), *rows])


@dataclass
class SimTap:
    """A button press, and the bot's answer to its callback query."""

    update: Json
    answered: bool = False
    answer: str | None = None


class Chat:
    """A private or group chat and its messages. The bot cannot write to it until it is `started`."""

    def __init__(self, profile: Json) -> None:
        self.profile = profile
        self.messages: list[SimMessage] = []
        self.changes = ChangeNotifier()
        self.started = False
        self.blocked = False

    def post(self, sender: Json, source: str, content: Formatted, age_seconds: float = 0) -> SimMessage:
        date = int(time.time() - age_seconds)
        message = SimMessage(len(self.messages) + 1, self.profile, sender, date, source, content)
        self.messages.append(message)
        self.started = True
        self.changes.announce()
        return message

    def find(self, message_id: int) -> SimMessage | None:
        message = self.messages[message_id - 1] if 1 <= message_id <= len(self.messages) else None
        return message if message and not message.deleted else None

    def edit(self, message: SimMessage, source: str, content: Formatted, rows: list[list[SimButton]]) -> None:
        message.earlier_texts.append(message.text)
        message.html, message.content, message.rows = source, content, rows
        message.edit_date = int(time.time())
        message.returned = False
        self.changes.announce()

    def delete(self, message: SimMessage) -> None:
        message.deleted = True
        self.changes.announce()
