"""The web pages under /app: key entry, the dashboard and the alert builder.

`site` assembles the application from the routes in `login`, `key_form`, `dashboard` and `alert_builder`. `middleware`
and `sessions` protect them, and `pages` renders the Jinja templates. This package reaches storage only through
services, and imports no exchange adapter.
"""
