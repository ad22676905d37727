"""End-to-end benchmarks, run by `make bench`. docs/performance.md has the method and the figures.

`__main__` runs the measurements in `orders`, `chat` and `marks`. `processes` starts the service and the baseline
(`relay`), `seeding` fills the database, and `stubs` stands in for CoinDCX and Telegram on loopback.

It may import any part of `botsvc`, and helpers from `tests`. The service never imports it.
"""
