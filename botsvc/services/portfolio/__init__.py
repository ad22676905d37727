"""Views of what a user holds and has earned.

`balances` reads wallets, `reports` builds profit reports and the fill history, `daily_summary` sends a report each day,
and `overview` gives each account's status. This package may import any service package except `commands`, `jobs` and
`maintenance`, and the layers below botsvc.services.
"""
