"""Counters and timings, and their export to Prometheus."""
