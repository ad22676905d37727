"""The protocols (ports) that services trade through, and an adapter for each exchange.

`ports`, `data_ports`, `funds_ports` and `errors` are the contract that an adapter implements, and `registry` lists the
real exchanges' adapters. The other modules, such as `transport`, `sockets`, `wire`, `cache` and `server_clock`, are
shared building blocks. Each sub-package is one adapter.

This package may import `botsvc.config`, `domain`, `common` and `errors`, but not `parsing`, `storage` or `services`.
Services and handlers never import an adapter.
"""
