"""Lists a user's leveraged positions, finds the one that a command means, and previews changes to it."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

from botsvc.domain.accounts import Account, AccountLabel, User
from botsvc.domain.amounts import CENT, HUNDRED, money, round_up
from botsvc.domain.errors import Refusal
from botsvc.domain.intents import ExitLevel, ExitType, MarginMode, PositionSelector
from botsvc.domain.jobs import AdjustMargin, AttachStops, ClosePosition, PositionPayload, PositionPreview
from botsvc.domain.leveraged_plans import closing_quantity
from botsvc.domain.liquidation import LiquidationRisk, risk_of
from botsvc.domain.market_rules import bracket_prices
from botsvc.domain.positions import Position, PositionRef
from botsvc.domain.stop_checks import check_outside_spread
from botsvc.domain.trades import total_quantity
from botsvc.exchanges.errors import ExchangeError, Rejected
from botsvc.exchanges.ports import Capabilities
from botsvc.services.base.account_lookup import linked_accounts
from botsvc.services.base.connections import AccountConnection, AccountConnections, balance_of
from botsvc.services.base.context import ServiceContext
from botsvc.services.market_data.lookup import optional_quote
from botsvc.services.market_data.mark_prices import MarkFeeds
from botsvc.services.reconciliation.orders import OrderReconciler
from botsvc.services.risk import trading_state
from botsvc.services.tracking.position_tracker import PositionTracker
from botsvc.storage.repositories import confirmations, emulated_stops, positions, trades
from botsvc.storage.repositories.emulated_stops import EmulatedStop


@dataclass(frozen=True)
class PositionDetails:
    """An open position with its account, mark price, liquidation risk and emulated stops."""

    account_id: int
    label: AccountLabel
    capabilities: Capabilities
    position: Position
    mark: Decimal | None
    risk: LiquidationRisk | None
    emulated_stops: list[EmulatedStop]


@dataclass(frozen=True)
class Portfolio:
    """The open leveraged positions on one or more accounts."""

    holdings: list[PositionDetails]
    # Each account that could not be read, and why.
    unread: list[tuple[AccountLabel, str]]


class AmbiguousPosition(Refusal):
    """The command does not single out a position, so the user must choose from `holdings`."""

    def __init__(self, holdings: Sequence[PositionDetails]) -> None:
        super().__init__("Which position?")
        self.holdings = holdings


class PositionCommands:
    """Reads positions from the exchanges, and previews closes, margin changes and stops."""

    def __init__(
        self,
        context: ServiceContext,
        account_conns: AccountConnections,
        position_tracker: PositionTracker,
        feeds: MarkFeeds,
        reconciler: OrderReconciler,
    ) -> None:
        self._reconciler = reconciler
        self._context = context
        self._db = context.db
        self._account_conns = account_conns
        self._position_tracker = position_tracker
        self._feeds = feeds

    async def portfolio(self, user: User, account_name: str | None = None) -> Portfolio:
        parts = await asyncio.gather(*map(self.of_account, await self._db.read(linked_accounts, user, account_name)))
        return Portfolio(
            [each for part in parts for each in part.holdings], [each for part in parts for each in part.unread]
        )

    async def of_account(self, account: Account) -> Portfolio:
        """Read an account's positions. An exchange's failure is returned in `unread`, not raised."""
        holdings: list[PositionDetails] = []
        failures: list[Exception] = []
        try:
            trading_state.check_key(account)
            account_conns = [
                account_conn
                for account_conn in await self._account_conns.all_of(account.id)
                if account_conn.is_leveraged
            ]
        except Refusal as refusal:
            account_conns, failures = [], [refusal]
        for account_conn, result in zip(
            account_conns,
            await asyncio.gather(*map(self._read_details, account_conns), return_exceptions=True),
            strict=True,
        ):
            if isinstance(result, list):
                holdings += result
            elif not isinstance(result, ExchangeError):
                raise result
            # A key may lack permission for a kind of market that its owner does not use.
            elif (
                account_conn.is_primary
                or not isinstance(result, Rejected)
                or self._position_tracker.latest(account.id, account_conn.kind)
            ):
                failures.append(result)
        return Portfolio(holdings, [(self._context.label(account), str(failure)) for failure in failures[:1]])

    async def find(self, user: User, selector: PositionSelector, account_name: str | None) -> PositionDetails:
        """Return the one position that the selector names, or raise AmbiguousPosition or another Refusal."""
        if selector.position_id is not None:
            stored = await self._db.read(positions.of_user, user.id, selector.position_id)
            details = (
                stored and stored.gone_at is None and await self.read_position(stored.account_id, stored.position.ref)
            )
            if not details or details.position.id != selector.position_id:
                raise Refusal("That position is no longer open. /positions lists those that are.")
            return details
        portfolio = await self.portfolio(user, account_name)
        found = [each for each in portfolio.holdings if selector.picks(each.position.ref.pair, each.position.ref.side)]
        if len(found) > 1 or (found and selector.market is None):
            raise AmbiguousPosition(found)
        if found:
            return found[0]
        coin = selector.market and selector.market.letters
        if in_that_coin := [each for each in portfolio.holdings if each.position.ref.pair.base == coin]:
            raise AmbiguousPosition(in_that_coin)
        if portfolio.unread:
            raise Refusal(f"I could not read {portfolio.unread[0][0].name}, so I cannot tell. {portfolio.unread[0][1]}")
        where = f" in {selector.market.letters}" if selector.market else ""
        what = selector.side.direction if selector.side else "position"
        raise Refusal(f"You have no open {what}{where}. Spot coins are no position: see /balance, and /sell.")

    async def read_position(self, account_id: int, ref: PositionRef) -> PositionDetails | None:
        holdings = await self._read_details(await self._account_conns.get(account_id, ref.pair.kind))
        return next((each for each in holdings if each.position.ref == ref), None)

    async def preview_close(self, user: User, details: PositionDetails, percent: Decimal) -> PositionPreview:
        position, at_most = details.position, None
        if percent < HUNDRED:
            if not details.capabilities.closes_part:
                raise Refusal(f"{details.label.exchange_title} closes a margin order only whole.")
            at_most = closing_quantity(
                position, percent, await (await self._connection(details)).leveraged_venue.rules(position.ref.pair)
            )
        return await self._preview(user, details, ClosePosition(position.ref, percent, at_most))

    async def preview_margin(self, user: User, details: PositionDetails, amount: Decimal | None) -> PositionPreview:
        """Preview adding margin, or removing it if the amount is negative.

        With no amount, add what brings the position back to safety, or all the free funds if they are less.
        """
        self.check_margin_can_change(details)
        position, currency = details.position, details.position.terms.currency
        if amount is not None and amount < 0:
            if position.rate and -amount >= position.margin * position.rate:
                raise Refusal(f"The position has only {money(position.margin * position.rate)} {currency} of margin.")
            return await self._preview(user, details, AdjustMargin(position.ref, amount))
        free = (await balance_of(await self._connection(details), currency)).free
        if amount is None:
            if details.risk is None or position.rate is None:
                raise Refusal("I cannot work out how much it needs. Give an amount.")
            needed = round_up(details.risk.top_up(user.preferences.steps) * position.rate, CENT)
            if not needed:
                raise Refusal("That position is safe as it is now. To add margin anyway, give an amount.")
            amount = min(needed, free - free % CENT) or needed
        if amount > free:
            raise Refusal(
                f"That needs {money(amount)} {currency}, and {money(free)} is free. Add funds, or /close some of it."
            )
        return await self._preview(user, details, AdjustMargin(position.ref, amount))

    def check_margin_can_change(self, details: PositionDetails) -> None:
        if not details.capabilities.changes_margin:
            raise Refusal(
                f"{details.label.exchange_title}'s API offers no way to add or remove margin. Do it in the app."
            )
        if details.position.terms.mode is MarginMode.CROSS:
            raise Refusal(
                "A cross position has no margin of its own. Put more in the futures wallet, or /close some of it."
            )

    async def preview_exits(
        self, user: User, details: PositionDetails, levels: dict[ExitType, ExitLevel], trail: Decimal | None = None
    ) -> PositionPreview:
        """Preview setting a stop-loss, a take-profit or a trailing stop.

        A trailing stop starts at its distance from the mark.
        """
        position = details.position
        if details.mark is None:
            raise Refusal(f"{details.label.exchange_title} gives no price for {position.ref.pair.symbol} right now.")
        account_conn = await self._connection(details)
        market = await account_conn.leveraged_venue.rules(position.ref.pair)
        levels, start = (
            ({ExitType.STOP_LOSS: ExitLevel(trail, True)}, details.mark) if trail else (levels, position.entry)
        )
        bracket = bracket_prices(levels, position.ref.side, start, details.mark, market)
        if (stop := bracket.get(ExitType.STOP_LOSS)) and (
            quote := await optional_quote(account_conn.venue, market.pair)
        ):
            check_outside_spread(position.ref.side, stop, trail, market, quote)
        return await self._preview(user, details, AttachStops(position.ref, bracket, trail))

    async def preview_again(self, user: User, account_id: int, payload: PositionPayload) -> PositionPreview:
        """Replace an expired preview with one for the position as it is now."""
        details = await self.read_position(account_id, payload.position)
        if details is None:
            raise Refusal("That preview had expired, and the position is no longer open.")
        if isinstance(payload, ClosePosition):
            return await self.preview_close(user, details, payload.percent)
        if isinstance(payload, AdjustMargin):
            return await self.preview_margin(user, details, payload.amount)
        return await self.preview_exits(
            user, details, {exit_: ExitLevel(price, False) for exit_, price in payload.bracket.items()}, payload.trail
        )

    async def _preview(self, user: User, details: PositionDetails, payload: PositionPayload) -> PositionPreview:
        await self._db.read(trading_state.check_account, details.account_id, payload.is_entry)
        known = await self._db.read(trades.in_position, details.account_id, details.position.ref)
        # Its fills say whose the rest is. Any that they do not explain counts as opened outside.
        if total_quantity(known) != details.position.quantity:
            await self._reconciler.resolve_unknown_orders(await self._connection(details))
        ticket_id = await self._db.write(confirmations.add, user.id, details.account_id, payload, self._context.clock())
        capabilities = details.capabilities
        at_market = not isinstance(payload, ClosePosition) or (
            payload.at_most is None and capabilities.closes_whole_at_market
        )
        return PositionPreview(
            ticket_id, details.label, payload, details.position, details.mark, capabilities.holds_stops, at_market
        )

    async def _connection(self, details: PositionDetails) -> AccountConnection:
        return await self._account_conns.get(details.account_id, details.position.ref.pair.kind)

    async def _read_details(self, account_conn: AccountConnection) -> list[PositionDetails]:
        exposure = await self._position_tracker.read(account_conn)
        marks = await self._feeds.of(account_conn.venue).fresh(
            {each.ref.pair for each in exposure.positions} - exposure.marks.keys()
        )
        marks |= exposure.marks
        stops = await self._db.read(emulated_stops.of_accounts, [account_conn.account_id])
        return [
            PositionDetails(
                account_id=account_conn.account_id,
                label=account_conn.label,
                capabilities=account_conn.venue.traits,
                position=position,
                mark=marks.get(position.ref.pair),
                risk=risk_of(position, exposure, marks),
                emulated_stops=list(
                    {(stop.exit, stop.price): stop for stop in stops if stop.position == position.ref}.values()
                ),
            )
            for position in exposure.positions
        ]
