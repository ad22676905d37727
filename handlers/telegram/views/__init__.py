"""What the bot says, as Telegram HTML."""
