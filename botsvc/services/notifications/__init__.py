"""The stored state behind the chat.

`outbox` gives the handlers the notifications that are due, and `conversations` records Telegram updates and open
questions. This package may import `base` and the layers below botsvc.services.
"""
