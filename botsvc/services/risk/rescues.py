"""Checks that an automatic rescue is still needed when it is carried out."""

from botsvc.domain.errors import Refusal
from botsvc.domain.liquidation import LiquidationRisk, is_still_at_step, risk_of
from botsvc.domain.positions import AccountPositions, Position
from botsvc.domain.preferences import Preferences, RescueMode
from botsvc.services.base.connections import AccountConnection
from botsvc.services.base.context import ServiceContext
from botsvc.services.market_data.mark_prices import MarkFeeds
from botsvc.storage.repositories import users


class RiskUnknown(Refusal):
    """A position's risk could not be measured, so it is not known whether a rescue is still needed."""


async def check_rescue_needed(
    context: ServiceContext,
    feeds: MarkFeeds,
    account_conn: AccountConnection,
    exposure: AccountPositions,
    position: Position,
    rescue: RescueMode,
) -> tuple[LiquidationRisk, Preferences]:
    """Return the position's current risk and the user's preferences, if the rescue should go ahead.

    Raise a Refusal if the user has changed the rescue, the risk cannot be measured, or the position has recovered.
    """
    preferences = await context.db.read(users.preferences, account_conn.user_id)
    if preferences.rescue is not rescue:
        raise Refusal("You have since changed the rescue in /guard.")
    marks = await feeds.of(account_conn.venue).fresh({each.ref.pair for each in exposure.positions})
    risk = risk_of(position, exposure, marks)
    if risk is None:
        raise RiskUnknown("Its risk could not be measured just now. See /positions.")
    if not is_still_at_step(preferences.rescue_step, risk.percent):
        raise Refusal("It is no longer needed: the position is safer than it was.")
    return risk, preferences
