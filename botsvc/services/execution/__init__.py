"""Carries out jobs on an exchange: orders, stops, margin changes and transfers.

Each kind of job has an executor in a module of its own; the one for alerts is in `webhooks`. `planner` turns an order
intent into a plan, `submitter` stores and sends every order, and `retries` holds the deadlines and retries.

Of the other services, it may import `risk`, `reconciliation`, `tracking`, `market_data`, `notifications` and `base`.
"""
