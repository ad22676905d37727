"""Outgoing connections.

`route` opens a socket, directly or through the proxy that `proxy` describes and `tunnel` talks to. `http` and
`connector` make httpx and aiohttp use such sockets, so that a failure to connect means the same for both. `body` reads
a reply up to a size limit.
"""
