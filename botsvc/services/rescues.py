"""The check that every automatic rescue makes before it acts."""

from botsvc.domain.errors import Refusal
from botsvc.domain.positions import Exposure, Position
from botsvc.domain.preferences import Preferences, Rescue
from botsvc.domain.risk import Risk, is_still_at, risk_of
from botsvc.services.core import Core
from botsvc.services.links import Link
from botsvc.services.marks import MarkFeeds
from botsvc.storage import users


async def risk_to_rescue(
    core: Core, feeds: MarkFeeds, link: Link, exposure: Exposure, position: Position, rescue: Rescue
) -> tuple[Risk, Preferences]:
    preferences = await core.db.read(users.preferences, link.user_id)
    if preferences.rescue is not rescue:
        raise Refusal("You have since changed the rescue in /guard.")
    marks = await feeds.of(link.venue).fresh({each.ref.pair for each in exposure.positions})
    risk = risk_of(position, exposure, marks)
    if risk is None:
        raise Refusal("Its risk could not be measured just now. See /positions.")
    if not is_still_at(preferences.rescue_step, risk.percent):
        raise Refusal("It is no longer needed: the position is safer than it was.")
    return risk, preferences
