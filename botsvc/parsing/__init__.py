"""Parses alert bodies and chat commands into domain objects, with no I/O.

`alerts` parses webhook bodies, and `chat` the arguments of commands. Both build on `numbers`, `market_names`,
`clauses`, `times` and `zones`. Bad input raises a Refusal that is worded for the user. Within botsvc, this package may
import only `config`, `domain`, `common` and `errors`.
"""
