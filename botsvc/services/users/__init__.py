"""Users, their exchange accounts and their settings.

`access` decides who may use the bot, `accounts` links and unlinks exchange accounts, `preferences` changes settings,
and `web_auth` issues web links and sessions. This package may import `execution`, the service packages below that (see
the contracts in pyproject.toml), and the layers below botsvc.services.
"""
