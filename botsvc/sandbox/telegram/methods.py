"""Implements the Bot API methods."""

import time
from collections.abc import Awaitable, Callable
from functools import partial

from botsvc.sandbox.telegram.attachments import SimAttachment, accept
from botsvc.sandbox.telegram.keyboard import parse_keyboard
from botsvc.sandbox.telegram.markup import Formatted, format_caption, format_text
from botsvc.sandbox.telegram.menus import Menus
from botsvc.sandbox.telegram.messages import Chat, SimMessage
from botsvc.sandbox.telegram.updates import Updates
from botsvc.sandbox.telegram.user import SimUser
from botsvc.sandbox.telegram.wire import ApiError, Json, Params, bad_request

_MAX_ANSWER_LENGTH = 200
_MAX_UPDATES = 100
_DELETABLE_SECONDS = 48 * 3600
_CHAT_ACTIONS = {
    "choose_sticker",
    "find_location",
    "record_video",
    "record_video_note",
    "record_voice",
    "typing",
    "upload_document",
    "upload_photo",
    "upload_video",
    "upload_video_note",
    "upload_voice",
}


class Methods:
    """The handlers of the Bot API methods, listed in `by_name`."""

    def __init__(self, bot: Json, users: dict[int, SimUser], updates: Updates, admit: Callable[[int], None]) -> None:
        self.menus = Menus()
        self._bot = bot
        self._users = users
        self._updates = updates
        self._admit = admit
        # Telegram ignores the case of a method's name.
        self.by_name: dict[str, Callable[[Params], Awaitable[object]]] = {
            "getme": self._get_me,
            "getupdates": self._get_updates,
            "setwebhook": self._set_webhook,
            "getwebhookinfo": self._get_webhook_info,
            "deletewebhook": self._delete_webhook,
            "setmycommands": self._set_my_commands,
            "sendmessage": self._send_message,
            "sendphoto": partial(self._send_attachment, "photo"),
            "senddocument": partial(self._send_attachment, "document"),
            "editmessagemedia": self._edit_message_media,
            "editmessagetext": self._edit_message_text,
            "editmessagereplymarkup": self._edit_message_reply_markup,
            "deletemessage": self._delete_message,
            "answercallbackquery": self._answer_callback_query,
            "sendchataction": self._send_chat_action,
        }

    async def _get_me(self, params: Params) -> Json:
        return self._bot

    async def _get_updates(self, params: Params) -> list[Json]:
        self._updates.allow(params.array("allowed_updates"))
        limit = min(max(params.integer("limit", _MAX_UPDATES), 1), _MAX_UPDATES)
        return await self._updates.poll(params.integer("offset"), limit, params.integer("timeout"))

    async def _set_webhook(self, params: Params) -> bool:
        if not params.text("url"):
            return await self._delete_webhook(params)
        kinds = params.array("allowed_updates")
        self._updates.set_webhook(params.text("url"), params.text("secret_token"))
        self._updates.allow(kinds)
        if params.flag("drop_pending_updates"):
            self._updates.drop_pending()
        return True

    async def _get_webhook_info(self, params: Params) -> Json:
        url, pending = self._updates.webhook_url or "", self._updates.unconfirmed
        return {"url": url, "has_custom_certificate": False, "pending_update_count": pending}

    async def _delete_webhook(self, params: Params) -> bool:
        self._updates.delete_webhook()
        if params.flag("drop_pending_updates"):
            self._updates.drop_pending()
        return True

    async def _set_my_commands(self, params: Params) -> bool:
        self.menus.set(params)
        return True

    async def _send_message(self, params: Params) -> Json:
        source = params.text("text")
        return self._send(params, source, format_text(source, params.text("parse_mode")), None)

    async def _send_attachment(self, kind: str, params: Params) -> Json:
        source, attachment = params.text("caption"), accept(kind, params.upload(kind))
        return self._send(params, source, format_caption(source, params.text("parse_mode")), attachment)

    async def _edit_message_text(self, params: Params) -> Json:
        source = params.text("text")
        content = format_text(source, params.text("parse_mode"))
        message = self._editable(params)
        if message.attachment:
            raise bad_request("there is no text in the message to edit")
        return self._edit(params, message, source, content, None)

    async def _edit_message_media(self, params: Params) -> Json:
        """Replace or add a message's attachment. A text message may gain one, but no message can lose one."""
        media = params.mapping("media")
        pointer, source, parse_mode = (str(media.get(name) or "") for name in ("media", "caption", "parse_mode"))
        attachment = accept(media.get("type"), params.attached(pointer))
        return self._edit(params, self._editable(params), source, format_caption(source, parse_mode), attachment)

    async def _edit_message_reply_markup(self, params: Params) -> Json:
        message = self._editable(params)
        return self._edit(params, message, message.html, message.content, message.attachment)

    async def _delete_message(self, params: Params) -> bool:
        chat = self._chat(params)
        message = chat.find(params.integer("message_id"))
        if message is None:
            raise bad_request("message to delete not found")
        # The bot is not an administrator of the group, so there it may delete only its own messages.
        permitted = message.from_bot or chat.profile["type"] == "private"
        if not permitted or time.time() - message.date > _DELETABLE_SECONDS:
            raise bad_request("message can't be deleted")
        chat.delete(message)
        return True

    async def _answer_callback_query(self, params: Params) -> bool:
        query_id, text = params.text("callback_query_id"), params.text("text")
        user = next((user for user in self._users.values() if query_id in user.taps), None)
        if user is None:
            raise bad_request("query is too old and response timeout expired or query ID is invalid")
        if len(text) > _MAX_ANSWER_LENGTH:
            raise bad_request("MESSAGE_TOO_LONG")
        tap = user.taps[query_id]
        if not tap.answered:  # The person sees only the first answer.
            tap.answered, tap.answer = True, text or None
            user.chat.changes.announce()
        return True

    async def _send_chat_action(self, params: Params) -> bool:
        self._chat(params)
        if params.text("action") not in _CHAT_ACTIONS:
            raise bad_request("wrong parameter action in request")
        return True

    def _send(self, params: Params, source: str, content: Formatted, attachment: SimAttachment | None) -> Json:
        rows = parse_keyboard(params.mapping("reply_markup"))
        chat = self._chat(params)
        self._admit(chat.profile["id"])
        message = chat.post(self._bot, source, content)
        message.rows, message.attachment, message.silent = rows, attachment, params.flag("disable_notification")
        return message.wire()

    def _editable(self, params: Params) -> SimMessage:
        message = self._chat(params).find(params.integer("message_id"))
        if message is None:
            raise bad_request("message to edit not found")
        if not message.from_bot:
            raise bad_request("message can't be edited")
        return message

    def _edit(
        self, params: Params, message: SimMessage, source: str, content: Formatted, attachment: SimAttachment | None
    ) -> Json:
        rows = parse_keyboard(params.mapping("reply_markup"))
        chat = self._chat(params)
        # Each upload is a new file, even of the same bytes.
        if content == message.content and rows == message.rows and attachment is message.attachment:
            raise bad_request(
                "message is not modified: specified new message content and reply markup are exactly the same "
                "as a current content and reply markup of the message"
            )
        self._admit(chat.profile["id"])
        message.attachment = attachment
        chat.edit(message, source, content, rows)
        return message.wire()

    def _chat(self, params: Params) -> Chat:
        chat_id = params.integer("chat_id")
        if user := self._users.get(abs(chat_id)):
            chat = user.chat if chat_id > 0 else user.group
            if chat.blocked:
                raise ApiError(403, "Forbidden: bot was blocked by the user")
            if chat.started:
                return chat
        raise bad_request("chat not found")
