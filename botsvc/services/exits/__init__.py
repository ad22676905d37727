"""Gets trades out of the market: every stop, close, reversal, rescue and panic ends here.

`stop_monitor` sets an exit goal when a stop is reached. `controller` keeps a worker for each position that has a goal,
`attempts` makes one attempt at it, with what `holdings` and `pricing` read from the exchange and after
`other_orders` has cleared its way.

Of the other services, it may import `execution` and those that it may import.
"""
