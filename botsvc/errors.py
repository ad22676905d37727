"""Errors that concern the operator. Errors meant for users are in `botsvc.domain.errors`."""


class StartupError(Exception):
    """The service cannot start.

    The message is one line that says what to fix, and contains no secret.
    """


class DatabaseUnavailable(Exception):
    """The database is locked, full or unreachable, or the writer's lease epoch has ended.

    A commit that was interrupted may still have taken effect.
    """


class AccountRemoved(Exception):
    """Work in flight was for an account that has since been disconnected, or a user who has since been erased."""
