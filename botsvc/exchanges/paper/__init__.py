"""Paper trading: a real exchange's markets and prices, and money that is only written down."""

TITLE = "Paper"
