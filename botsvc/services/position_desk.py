"""A user's positions: listing them, finding the one that is meant, and previewing what is to be done to it."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

from botsvc.domain.amounts import CENT, HUNDRED, money, round_up
from botsvc.domain.errors import Refusal
from botsvc.domain.intents import Exit, Level, MarginMode, Selector
from botsvc.domain.leveraged_plans import closing_quantity
from botsvc.domain.market_rules import bracket_prices
from botsvc.domain.people import Account, AccountLabel, User
from botsvc.domain.positions import Position, PositionRef
from botsvc.domain.risk import Risk, risk_of
from botsvc.domain.work import Closing, MarginChange, PositionPreview, PositionWork, Protecting
from botsvc.exchanges.errors import ExchangeError, Rejected
from botsvc.exchanges.ports import Traits
from botsvc.services import gate
from botsvc.services.core import Core
from botsvc.services.links import Link, Links, balance_of
from botsvc.services.marks import MarkFeeds
from botsvc.services.names import linked_accounts
from botsvc.services.sightings import Sightings
from botsvc.storage import held_stops, positions, tickets
from botsvc.storage.held_stops import HeldStop


@dataclass(frozen=True)
class Holding:
    account_id: int
    label: AccountLabel
    traits: Traits
    position: Position
    mark: Decimal | None
    risk: Risk | None
    # The exits that the service holds.
    held: list[HeldStop]


@dataclass(frozen=True)
class Portfolio:
    holdings: list[Holding]
    # Each account that could not be read, and why.
    unread: list[tuple[AccountLabel, str]]


class WhichPosition(Refusal):
    def __init__(self, holdings: Sequence[Holding]) -> None:
        super().__init__("Which position?")
        self.holdings = holdings


class PositionDesk:
    def __init__(self, core: Core, links: Links, sightings: Sightings, feeds: MarkFeeds) -> None:
        self._core = core
        self._db = core.db
        self._links = links
        self._sightings = sightings
        self._feeds = feeds

    async def portfolio(self, user: User, account_name: str | None = None) -> Portfolio:
        parts = await asyncio.gather(*map(self.of_account, await self._db.read(linked_accounts, user, account_name)))
        return Portfolio(
            [each for part in parts for each in part.holdings], [each for part in parts for each in part.unread]
        )

    async def of_account(self, account: Account) -> Portfolio:
        holdings: list[Holding] = []
        failures: list[Exception] = []
        try:
            gate.check_key(account)
            links = [link for link in await self._links.all_of(account.id) if link.is_leveraged]
        except Refusal as refusal:
            links, failures = [], [refusal]
        for link, result in zip(
            links, await asyncio.gather(*map(self._holdings, links), return_exceptions=True), strict=True
        ):
            if isinstance(result, list):
                holdings += result
            elif not isinstance(result, ExchangeError):
                raise result
            # A key may have no right to a kind of market that its owner does not use.
            elif link.is_first or not isinstance(result, Rejected) or self._sightings.latest(account.id, link.kind):
                failures.append(result)
        return Portfolio(holdings, [(self._core.label(account), str(failure)) for failure in failures[:1]])

    async def find(self, user: User, selector: Selector, account_name: str | None) -> Holding:
        if selector.position_id is not None:
            seen = await self._db.read(positions.of_user, user.id, selector.position_id)
            holding = seen and seen.gone_at is None and await self.reread(seen.account_id, seen.position.ref)
            if not holding or holding.position.id != selector.position_id:
                raise Refusal("That position is no longer open. /positions lists those that are.")
            return holding
        portfolio = await self.portfolio(user, account_name)
        found = [each for each in portfolio.holdings if selector.picks(each.position.ref.pair, each.position.ref.side)]
        if len(found) > 1 or (found and selector.market is None):
            raise WhichPosition(found)
        if found:
            return found[0]
        coin = selector.market and selector.market.letters
        if in_that_coin := [each for each in portfolio.holdings if each.position.ref.pair.base == coin]:
            raise WhichPosition(in_that_coin)
        if portfolio.unread:
            raise Refusal(f"I could not read {portfolio.unread[0][0].name}, so I cannot tell. {portfolio.unread[0][1]}")
        where = f" in {selector.market.letters}" if selector.market else ""
        what = selector.side.direction if selector.side else "position"
        raise Refusal(f"You have no open {what}{where}. Spot coins are no position: see /balance, and /sell.")

    async def reread(self, account_id: int, ref: PositionRef) -> Holding | None:
        holdings = await self._holdings(await self._links.get(account_id, ref.pair.kind))
        return next((each for each in holdings if each.position.ref == ref), None)

    async def preview_close(self, user: User, holding: Holding, percent: Decimal) -> PositionPreview:
        position, at_most = holding.position, None
        if percent < HUNDRED:
            if not holding.traits.closes_part:
                raise Refusal(f"{holding.label.exchange_title} closes a margin order only whole.")
            at_most = closing_quantity(
                position, percent, await (await self._link(holding)).lender.rules(position.ref.pair)
            )
        return await self._preview(user, holding, Closing(position.ref, percent, at_most))

    async def preview_margin(self, user: User, holding: Holding, amount: Decimal | None) -> PositionPreview:
        """With no amount: what brings it back to safety, or else all that is free."""
        self.check_margin_can_change(holding)
        position, currency = holding.position, holding.position.terms.currency
        if amount is not None and amount < 0:
            if position.rate and -amount >= position.margin * position.rate:
                raise Refusal(f"The position has only {money(position.margin * position.rate)} {currency} of margin.")
            return await self._preview(user, holding, MarginChange(position.ref, amount))
        free = (await balance_of(await self._link(holding), currency)).free
        if amount is None:
            if holding.risk is None or position.rate is None:
                raise Refusal("I cannot work out how much it needs. Give an amount.")
            needed = round_up(holding.risk.top_up(user.preferences.steps) * position.rate, CENT)
            if not needed:
                raise Refusal("That position is safe as it is now. To add margin anyway, give an amount.")
            amount = min(needed, free - free % CENT) or needed
        if amount > free:
            raise Refusal(
                f"That needs {money(amount)} {currency}, and {money(free)} is free. Add funds, or /close some of it."
            )
        return await self._preview(user, holding, MarginChange(position.ref, amount))

    def check_margin_can_change(self, holding: Holding) -> None:
        if not holding.traits.changes_margin:
            raise Refusal(
                f"{holding.label.exchange_title}'s API offers no way to add or remove margin. Do it in the app."
            )
        if holding.position.terms.mode is MarginMode.CROSS:
            raise Refusal(
                "A cross position has no margin of its own. Put more in the futures wallet, or /close some of it."
            )

    async def preview_exits(
        self, user: User, holding: Holding, levels: dict[Exit, Level], trail: Decimal | None = None
    ) -> PositionPreview:
        """A trailing stop begins at its distance from the mark."""
        position = holding.position
        if holding.mark is None:
            raise Refusal(f"{holding.label.exchange_title} gives no price for {position.ref.pair.symbol} right now.")
        market = await (await self._link(holding)).lender.rules(position.ref.pair)
        levels, start = ({Exit.STOP_LOSS: Level(trail, True)}, holding.mark) if trail else (levels, position.entry)
        bracket = bracket_prices(levels, position.ref.side, start, holding.mark, market)
        return await self._preview(user, holding, Protecting(position.ref, bracket, trail))

    async def preview_again(self, user: User, account_id: int, work: PositionWork) -> PositionPreview:
        holding = await self.reread(account_id, work.position)
        if holding is None:
            raise Refusal("That preview had expired, and the position is no longer open.")
        if isinstance(work, Closing):
            return await self.preview_close(user, holding, work.percent)
        if isinstance(work, MarginChange):
            return await self.preview_margin(user, holding, work.amount)
        return await self.preview_exits(
            user, holding, {exit_: Level(price, False) for exit_, price in work.bracket.items()}, work.trail
        )

    async def _preview(self, user: User, holding: Holding, work: PositionWork) -> PositionPreview:
        await self._db.read(gate.check_account, holding.account_id, work.is_entry)
        ticket_id = await self._db.write(tickets.add, user.id, holding.account_id, work, self._core.clock())
        traits = holding.traits
        at_market = not isinstance(work, Closing) or (work.at_most is None and traits.closes_whole_at_market)
        return PositionPreview(
            ticket_id, holding.label, work, holding.position, holding.mark, traits.holds_stops, at_market
        )

    async def _link(self, holding: Holding) -> Link:
        return await self._links.get(holding.account_id, holding.position.ref.pair.kind)

    async def _holdings(self, link: Link) -> list[Holding]:
        exposure = await self._sightings.read(link)
        marks = await self._feeds.of(link.venue).fresh(
            {each.ref.pair for each in exposure.positions} - exposure.marks.keys()
        )
        marks |= exposure.marks
        stops = await self._db.read(held_stops.on, [link.account_id])
        return [
            Holding(
                account_id=link.account_id,
                label=link.label,
                traits=link.venue.traits,
                position=position,
                mark=marks.get(position.ref.pair),
                risk=risk_of(position, exposure, marks),
                held=[stop for stop in stops if stop.position == position.ref],
            )
            for position in exposure.positions
        ]
