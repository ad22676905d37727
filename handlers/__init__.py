"""Everything that a person or a webhook talks to: the command line, the Telegram bot, web pages and webhook routes.

A handler reads its input, calls a service, and formats the result. It may import `botsvc`, which never imports it.
"""

# Importing botsvc also makes this package's old import paths work.
import botsvc  # noqa: F401
