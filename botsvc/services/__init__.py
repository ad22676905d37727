"""The operations that chat and webhooks share."""
