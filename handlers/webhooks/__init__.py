"""The HTTP routes that TradingView, Telegram and exchanges call.

`tradingview`, `telegram` and `bitdax` each define one route; `body` and `client_address` read a request safely. This
package reaches storage only through services, and imports no exchange adapter.
"""
