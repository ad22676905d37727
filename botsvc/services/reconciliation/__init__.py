"""Background work that keeps the service's records in step with the exchanges.

`supervisor` runs an `account_sync` for each account connection. That listens to the stream, polls `orders`,
`positions`, `coins` and `funds`, resolves `unknown_orders`, runs the `canceller`, and reports to `account_health`. This
package may import `tracking`, `market_data`, `notifications`, `base` and the layers below botsvc.services.
"""
