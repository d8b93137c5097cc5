"""Health, metrics, alerts and the status page."""
