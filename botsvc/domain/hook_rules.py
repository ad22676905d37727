"""A hook's settings, and an account's limits. Stored as JSON: add, never rename."""

from dataclasses import dataclass, field, replace
from decimal import Decimal
from enum import StrEnum

from botsvc.domain.amounts import ONE
from botsvc.domain.errors import Refusal, listed
from botsvc.domain.intents import Size
from botsvc.domain.markets import MarketKind, MarketName
from botsvc.domain.signals import Action, Signal


class HookMode(StrEnum):
    TRADE = "trade"
    ASK = "ask"
    NOTIFY = "notify"


class TradeDirections(StrEnum):
    # A short needs an alert that says so; a bare sell only closes a long.
    AS_SAID = "explicit"
    LONG_ONLY = "long"
    BOTH = "both"


@dataclass(frozen=True)
class AccountLimits:
    """None is no limit. Values are in USDT. No limit ever blocks an exit."""

    order_value: Decimal | None = None
    position_value: Decimal | None = None
    leverage: Decimal | None = None
    orders_a_minute: int | None = None
    daily_loss: Decimal | None = None


@dataclass(frozen=True)
class HookRules:
    paused: bool = False
    mode: HookMode = HookMode.TRADE
    # None leaves it to each alert.
    kind: MarketKind | None = None
    ways: TradeDirections = TradeDirections.AS_SAID
    # On spot: whether a sized sell may take coins that the hook did not buy.
    sells_any: bool = False
    default_size: Size | None = None
    multiplier: Decimal = ONE
    # By account id, on top of the hook's own.
    account_multipliers: dict[int, Decimal] = field(default_factory=dict)
    markets: tuple[str, ...] = ()
    symbol_map: dict[str, MarketName] = field(default_factory=dict)
    max_age_seconds: int = 60
    # Covers TradingView's resends: three more tries, five seconds apart.
    duplicate_seconds: int = 20
    only_tradingview: bool = False
    # These bound what a slip or a leaked URL can do.
    order_value: Decimal | None = Decimal(1000)
    leverage: Decimal | None = Decimal(10)
    alerts_a_minute: int = 60

    def applied_to(self, signal: Signal) -> Signal:
        """The signal with its market and size settled."""
        market = signal.market
        if mapped := self.symbol_map.get(market.letters):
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
        return self.multiplier * self.account_multipliers.get(account_id, ONE)
