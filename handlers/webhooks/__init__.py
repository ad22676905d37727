"""The routes that TradingView and exchanges call."""
