"""Leases, holders and invalidation: what keeps a read from being stale."""
