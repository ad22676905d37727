"""The errors that an adapter raises, classified by whether the exchange may have acted on the request."""

from botsvc.common.text import storable


class ExchangeError(Exception):
    """Base class for a failed exchange request.

    Its message is a sentence that can be shown to the user, and must not contain an API key.
    """

    def __str__(self) -> str:
        # The message is stored, and may quote text that an adapter read without `wire.loads`.
        return storable(super().__str__())


class NotSent(ExchangeError):
    """The exchange certainly did not take the request: no connection was made, or a rate limit refused it."""


class NoAnswer(ExchangeError):
    """The outcome is unknown: the exchange may or may not have acted.

    This covers a timeout, a dropped connection, a 5xx status and an unreadable reply.
    """


class AlreadyPlaced(NoAnswer):
    """The exchange already has an order with this client id, but its reply does not say how that order stands."""


class Rejected(ExchangeError):
    """The exchange clearly refused the request."""


class KeyRefused(Rejected):
    """The exchange did not accept the API key or its signature."""


class BelowMinimum(Rejected):
    """The exchange refused an order as too small. An adapter needs it where `Market` cannot state the minimum."""


class NoSuchOrder(Rejected):
    """The exchange did not find the order.

    This proves nothing about an order whose outcome is unknown, because look-ups can lag behind placement.
    """


def unsupported(title: str, feature: str) -> Rejected:
    """Return the error for an operation that the API lacks. `feature` is a verb phrase: "amend an order"."""
    return Rejected(f"{title}'s API offers no way to {feature}.")
