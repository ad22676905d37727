"""Every way in or out for a person: the command line, Telegram and webhooks."""
