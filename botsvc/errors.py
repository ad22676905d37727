"""The operator's kind of error."""


class StartupError(Exception):
    """The service cannot start. The text is one line that says what to mend, and holds no secret."""


class DatabaseUnavailable(Exception):
    """The database is locked, full or away, or the writer's term has ended. A commit that was cut off may stand."""
