"""Counts and timings, and their form for Prometheus."""
