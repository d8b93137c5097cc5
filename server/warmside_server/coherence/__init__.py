"""Leases, holders and invalidation, which together prevent stale reads."""
