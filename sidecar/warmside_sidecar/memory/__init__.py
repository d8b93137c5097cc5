"""The memory tier: the shared table, and what decides its contents."""
