"""The trading commands that a user gives in chat.

Most of them make a preview, which `order_entry` queues as a job once the user confirms it. `order_entry` previews
orders and amendments, `orders` lists and cancels them, and `positions`, `stops`, `exits`, `funds` and `panic` serve the
commands on those subjects.

It may import any other service except `jobs`, `maintenance` and `portfolio`.
"""
