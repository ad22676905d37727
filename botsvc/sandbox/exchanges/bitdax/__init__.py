"""A simulated BitDAX: REST and order callbacks.

`sim` assembles it from the gateway, the routes and the callback sender. It imports only the sandbox's shared modules.
"""
