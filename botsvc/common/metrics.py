"""The Prometheus metrics. No label names a user, an account or a hook."""

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector

REGISTRY = CollectorRegistry()
ProcessCollector(registry=REGISTRY)

_LATENCY_BUCKETS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 3, 10, 60)

ALERTS = Counter("botsvc_alerts", "Alerts, by how they were answered.", ["status"], registry=REGISTRY)
ORDER_CHANGES = Counter("botsvc_order_changes", "What became of orders.", ["change"], registry=REGISTRY)
DENIALS = Counter("botsvc_denials", "Work that was refused in its lane.", registry=REGISTRY)
ORDER_WAIT_SECONDS = Histogram(
    "botsvc_order_wait_seconds", "From queued to sent.", buckets=_LATENCY_BUCKETS, registry=REGISTRY
)
PLACING_SECONDS = Histogram(
    "botsvc_placing_seconds", "From sent to answered.", ["exchange"], buckets=_LATENCY_BUCKETS, registry=REGISTRY
)
CONNECTIONS_DROPPED = Counter(
    "botsvc_connections_dropped", "Inbound connections that were closed to stay under a cap.", registry=REGISTRY
)
