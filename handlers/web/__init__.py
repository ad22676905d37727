"""Key entry, the dashboard and the alert builder, under /app."""
