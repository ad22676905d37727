"""Renders service results and outbox events as chat messages.

A view builds a `Screen`, or lines for one, and does no I/O. Most modules serve the commands of one topic.
`notifications` picks the view for each outbox event, `refusals` renders errors, and `phrases` holds shared wording. The
web dashboard and its Jinja templates call some of these functions too (see `handlers.web.template_helpers`).

Views import services only for their types and constants, and never storage or an exchange adapter.
"""
