"""`warmside demo`."""
