"""Postgres: durable values, the ledger, slots, the object index, namespace policies and server leases."""
