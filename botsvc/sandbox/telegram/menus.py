"""The command menus that a bot sets, one for each scope and language."""

import re

from botsvc.sandbox.telegram.wire import Params, bad_request

_COMMAND_NAME = re.compile(r"[a-z0-9_]{1,32}")
_BROAD_SCOPES = ("default", "all_private_chats", "all_group_chats", "all_chat_administrators")
_CHAT_SCOPES = ("chat", "chat_administrators", "chat_member")
_MAX_COMMANDS = 100
_MAX_DESCRIPTION_LENGTH = 256


class Menus:
    """The names of the bot's commands, by scope and language."""

    def __init__(self) -> None:
        self._names: dict[tuple[str, str], list[str]] = {}

    @property
    def private(self) -> list[str]:
        """The commands that a private chat shows. The narrower scope wins."""
        return list(self._names.get(("all_private_chats", "")) or self._names.get(("default", ""), []))

    def set(self, params: Params) -> None:
        scope = params.mapping("scope") or {"type": "default"}
        if scope.get("type") not in (_CHAT_SCOPES if "chat_id" in scope else _BROAD_SCOPES):
            raise bad_request("can't parse BotCommandScope: Unsupported type specified")
        commands = params.array("commands") or []
        if len(commands) > _MAX_COMMANDS:
            raise bad_request("BOT_COMMANDS_TOO_MUCH")
        self._names[scope["type"], params.text("language_code")] = [_name(command) for command in commands]


def _name(command: object) -> str:
    if not isinstance(command, dict):
        raise bad_request("can't parse BotCommand: expected an Object")
    name = str(command.get("command", "")).removeprefix("/")
    if not _COMMAND_NAME.fullmatch(name):
        raise bad_request("BOT_COMMAND_INVALID")
    if not 1 <= len(str(command.get("description", "")).strip()) <= _MAX_DESCRIPTION_LENGTH:
        raise bad_request("BOT_COMMAND_DESCRIPTION_INVALID")
    return name
