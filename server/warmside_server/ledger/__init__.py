"""Locks, idempotency records and counters. Postgres alone holds them, and 0003_ledger.sql has the rules."""
