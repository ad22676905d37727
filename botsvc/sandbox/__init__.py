"""Simulated exchanges and a simulated Telegram, served on loopback for tests and the demo.

`exchanges` holds the exchange simulators, `telegram` the Bot API and the demo's chat page, and `loopback` the HTTP
server that both use. The package must not import `botsvc.exchanges`, `botsvc.domain`, `botsvc.services` or
`botsvc.parsing`: a simulator that shared an adapter's code could not catch that adapter's mistakes.
"""
