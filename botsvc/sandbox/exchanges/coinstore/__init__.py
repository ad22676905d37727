"""A simulated Coinstore, which is spot only.

`sim` assembles it from the gateway, the routes, `order_manager`, `funding` and `stream`. It imports only the sandbox's
shared modules.
"""
