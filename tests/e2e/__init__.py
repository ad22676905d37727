"""End-to-end tests of the whole service, through chat, webhooks and the web pages."""
