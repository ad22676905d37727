"""A hook's settings and an account's risk limits.

These classes are stored as JSON, so fields may be added but never renamed.
"""

from dataclasses import dataclass, field, replace
from decimal import Decimal
from enum import StrEnum

from botsvc.domain.amounts import ONE
from botsvc.domain.errors import Refusal, listed
from botsvc.domain.intents import Size
from botsvc.domain.markets import MarketKind, MarketName
from botsvc.domain.signals import Action, Signal


class HookMode(StrEnum):
    """What a hook does with an alert: trade, ask for confirmation first, or only forward its text."""

    TRADE = "trade"
    ASK = "ask"
    NOTIFY = "notify"


class TradeDirections(StrEnum):
    """Whether a hook may open shorts as well as longs."""

    # Only an explicit short opens a short. A plain sell only closes a long.
    AS_SAID = "explicit"
    LONG_ONLY = "long"
    BOTH = "both"


@dataclass(frozen=True)
class AccountLimits:
    """An account's risk limits, none of which ever blocks an exit.

    None means no limit. Values are in USDT.
    """

    order_value: Decimal | None = None
    position_value: Decimal | None = None
    leverage: Decimal | None = None
    orders_a_minute: int | None = None
    daily_loss: Decimal | None = None


@dataclass(frozen=True)
class HookRules:
    """The settings that decide how a hook's alerts are checked, sized and traded."""

    paused: bool = False
    mode: HookMode = HookMode.TRADE
    # The kind of market to trade. None leaves it to each alert.
    kind: MarketKind | None = None
    # The directions in which the hook may open positions.
    ways: TradeDirections = TradeDirections.AS_SAID
    # On spot: whether a sized sell may take coins that the hook did not buy.
    sells_any: bool = False
    default_size: Size | None = None
    multiplier: Decimal = ONE
    # Further multipliers by account id, applied on top of `multiplier`.
    account_multipliers: dict[int, Decimal] = field(default_factory=dict)
    # The markets that the hook may enter, as `MarketName.letters`. Empty allows all.
    markets: tuple[str, ...] = ()
    # Maps a chart's symbol to the market to trade.
    symbol_map: dict[str, MarketName] = field(default_factory=dict)
    max_age_seconds: int = 60
    # The window in which a repeated alert is a duplicate. TradingView resends three times, five seconds apart.
    duplicate_seconds: int = 20
    # Whether to accept alerts only from TradingView's IP addresses.
    only_tradingview: bool = False
    # These three upper limits bound the damage from a mistake or a leaked URL.
    order_value: Decimal | None = Decimal(1000)
    leverage: Decimal | None = Decimal(10)
    alerts_a_minute: int = 60
    # How far an entry's chart price may be from the market's, in percent. None allows any distance.
    price_deviation_percent: Decimal | None = Decimal(20)

    def applied_to(self, signal: Signal) -> Signal:
        """Return the signal with the hook's symbol map, market kind and default size applied.

        A signal that breaks a rule gets a `flaw`, which blocks it as an entry only. A sell with no size becomes a
        close, unless it could open a short. Any other signal that needs a size and has none is refused.
        """
        market = signal.market
        if mapped := self.symbol_map.get(market.letters):
            signal = replace(signal, chart_market=market)
            market = mapped if mapped.kind is not MarketKind.SPOT else replace(mapped, kind=market.kind)
        signal = replace(signal, market=replace(market, kind=self.kind or market.kind))
        if signal.needs_size and self.default_size:
            signal = replace(signal, size=self.default_size)
        elif (
            signal.needs_size
            and signal.action is Action.SELL
            and not (signal.may_enter and self.ways is TradeDirections.BOTH)
        ):
            signal = replace(signal, action=Action.CLOSE_LONG)
        elif signal.needs_size:
            raise Refusal(
                "The alert has no size. Add “quantity” (coins), “quote” (a value), “percent” or “risk”, "
                "or give the hook a default size."
            )
        if self.markets and market.letters not in self.markets:
            return replace(signal, flaw=f"The hook trades only {listed(self.markets, 'and')}, not {market.letters}.")
        if signal.market.kind is MarketKind.SPOT and (signal.leverage or ONE) != ONE:
            flaw = f"The alert asks for leverage, and {market.letters} is spot. Set the hook to perpetuals."
            return replace(signal, flaw=flaw)
        return signal

    def multiplier_for(self, account_id: int) -> Decimal:
        """Return the size multiplier for an account: the hook's own times the account's."""
        return self.multiplier * self.account_multipliers.get(account_id, ONE)
