"""A Telegram Bot API on loopback, the people who write to it, and a web page that shows one of their chats."""

from botsvc.sandbox.telegram.faults import TelegramFault
from botsvc.sandbox.telegram.messages import SimMessage, SimTap
from botsvc.sandbox.telegram.page import chat_page
from botsvc.sandbox.telegram.server import TelegramSim
from botsvc.sandbox.telegram.user import SimUser

__all__ = ["SimMessage", "SimTap", "SimUser", "TelegramFault", "TelegramSim", "chat_page"]
