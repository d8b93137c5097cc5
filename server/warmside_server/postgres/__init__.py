"""The store of durable values, namespace policies and server leases."""
