"""A simulated Telegram Bot API on loopback, with simulated users and a web page that shows one user's chat.

`server` is the simulator, `methods` implements the Bot API, `user` acts as a person, and `page` is the demo's page.
From the rest of botsvc it imports only `botsvc.sandbox.loopback`.
"""

from botsvc.sandbox.telegram.faults import TelegramFault
from botsvc.sandbox.telegram.messages import SimMessage, SimTap
from botsvc.sandbox.telegram.page import chat_page
from botsvc.sandbox.telegram.server import TelegramSim
from botsvc.sandbox.telegram.user import SimUser

__all__ = ["SimMessage", "SimTap", "SimUser", "TelegramFault", "TelegramSim", "chat_page"]
