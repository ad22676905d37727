"""Runs each account's stored jobs, one at a time in each market.

`queues` takes the next job from the database, `dispatcher` passes it to the executor for its kind, and `recovery` deals
with what a stopped process left in flight.

It may import any other service except `commands`, `maintenance` and `portfolio`.
"""
