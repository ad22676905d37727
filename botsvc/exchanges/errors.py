"""How a request can fail. What matters is whether the exchange may have acted on it."""


class ExchangeError(Exception):
    """Its text is a sentence for the user, and holds no key."""


class NotSent(ExchangeError):
    """The exchange certainly did not take the request: no connection was made, or a rate limit refused it."""


class NoAnswer(ExchangeError):
    """The exchange may or may not have acted: a timeout, a dropped connection, a 5xx, an unreadable reply."""


class Rejected(ExchangeError):
    """The exchange said no."""


class KeyRefused(Rejected):
    pass


class NoSuchOrder(Rejected):
    """Proves nothing about an order whose fate is unknown: look-ups lag."""


def unsupported(title: str, feature: str) -> Rejected:
    return Rejected(f"{title}'s API offers no way to {feature}.")
