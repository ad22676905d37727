"""The operator's kind of error."""


class StartupError(Exception):
    """The service cannot start. The text is one line that says what to mend, and holds no secret."""
